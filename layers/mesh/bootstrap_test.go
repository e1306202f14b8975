package mesh

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/stack"
)

// searcher returns a hello from the process of that number, whose address is in the same order.
func searcher(process uint16, ready bool) *hello {
	from := entry{Name: testAddr(process).String(), Addr: testAddr(process), Process: uint64(process)}
	return &hello{From: from, Expect: 3, Ready: ready, Settings: stack.Settings{{Name: "mode", Value: "x"}}}
}

func TestOnlyTheLowestAddressBecomesReady(t *testing.T) {
	var b bootstrap
	b.note(searcher(2, false), 0)
	b.updatePromise(testAddr(1), 3, b.candidates)
	assert.False(t, b.ready, "it sees only two of three")

	b.note(searcher(4, false), 0)
	b.updatePromise(testAddr(1), 3, b.candidates)
	assert.True(t, b.ready)

	b.updatePromise(testAddr(3), 3, b.candidates)
	assert.False(t, b.ready)
}

func TestAPromiseIsKeptWhileItsFounderIsReady(t *testing.T) {
	var b bootstrap
	self := testAddr(9)
	b.note(searcher(2, true), 0)
	b.updatePromise(self, 3, b.candidates)
	assert.EqualValues(t, 2, b.promisedTo)

	b.note(searcher(1, true), 5)
	b.updatePromise(self, 3, b.candidates)
	assert.EqualValues(t, 2, b.promisedTo, "a better founder does not release it")

	b.expire(0)
	b.updatePromise(self, 3, b.candidates)
	assert.EqualValues(t, 1, b.promisedTo)
}

func TestPartnersAreRecentAndAgree(t *testing.T) {
	stale := searcher(2, false)
	recent := searcher(3, false)
	differing := searcher(4, false)
	differing.Expect = 5
	var b bootstrap
	b.note(stale, 1)
	b.note(recent, 2)
	b.note(differing, 2)

	partners, objection := b.partners(membership.Founder{Expect: 3, Profile: recent.Settings}, 1)
	assert.Equal(t, []candidate{{hello: recent, heardAt: 2}}, partners)
	assert.Contains(t, objection, differing.From.Name)
}
