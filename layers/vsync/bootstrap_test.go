package vsync

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/stack"
)

// bootstrapOf returns the part of a process that expects three, and has listened for long enough.
func bootstrapOf(letter rune) *bootstrap {
	proc := processOf(letter, 3)
	proc.profile = stack.Settings{{Name: "stack", Value: "vsync"}}
	proc.ticks = defaultTimeouts.Listen(proc.self.Addr)
	return newBootstrap(proc, &discovery{proc: proc}, &history{proc: proc})
}

// hear gives b an answer from a process with the same settings, and reports whether b promised.
func hear(b *bootstrap, from rune, h hello) bool {
	h.From = member(from)
	h.Expect = b.proc.expect
	h.Profile = b.proc.profile
	h.Answer = true
	b.discovery.record(h)
	return b.onHello(&h)
}

func TestAProcessIsPromisedToOneAttemptUntilItsLeaderEndsIt(t *testing.T) {
	c := bootstrapOf('c')
	require.True(t, hear(c, 'b', hello{Attempt: 1}))

	c.proc.ticks += 1000
	c.discovery.expire()
	assert.False(t, hear(c, 'a', hello{Attempt: 2}), "silence does not end a promise")

	hear(c, 'b', hello{})
	assert.Zero(t, c.promised)
}

func TestTheLowestReadyAddressLeadsAndCountsOnlyPromises(t *testing.T) {
	b := bootstrapOf('b')
	hear(b, 'a', hello{Ready: true})
	hear(b, 'c', hello{Ready: true})
	_, waitingFor := b.considerLeading()
	assert.Contains(t, waitingFor, member('a').Addr.String())

	a := bootstrapOf('a')
	hear(a, 'b', hello{Ready: true, Promise: 9})
	hear(a, 'c', hello{Ready: true})
	partners, waitingFor := a.considerLeading()
	require.Empty(t, waitingFor)
	a.beginAttempt(9)
	assert.Equal(t, members("ab"), a.firstConfiguration(partners).View.Members)
}

func TestAGroupThatFellSilentRulesOutAnotherUntilItsMembersAreReplaced(t *testing.T) {
	c := bootstrapOf('c')
	hear(c, 'a', hello{Config: configOf("a", "", "")})
	c.discovery.forgetAll()
	assert.False(t, hear(c, 'b', hello{Attempt: 1}))

	restarted := member('a')
	restarted.ID++
	c.onHello(&hello{From: restarted})
	assert.True(t, hear(c, 'b', hello{Attempt: 1}))
}
