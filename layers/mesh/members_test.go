package mesh

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/view"
)

func testAddr(port uint16) netip.AddrPort {
	return netip.AddrPortFrom(netip.MustParseAddr("192.0.2.1"), port)
}

func testEntry(name string, version uint64) entry {
	return entry{Name: name, Addr: testAddr(1), Process: 1, LinkID: 1, Version: version}
}

func tombstoneOf(e entry) entry {
	e.Gone = true
	return e
}

func TestTheLatestEntryWinsInEitherOrder(t *testing.T) {
	b := testEntry("b", 1)
	for _, c := range []struct{ earlier, later entry }{
		{b, testEntry("b", 2)},
		{b, tombstoneOf(b)},
		{tombstoneOf(b), testEntry("b", 2)},
	} {
		for _, order := range [][]entry{{b, c.earlier, c.later}, {b, c.later, c.earlier}} {
			var list memberList
			list.merge(order, 0)
			assert.Equal(t, c.later, list.byName("b").entry)
			assert.False(t, list.merge(order, 0), "a repetition is no news")
		}
	}
}

func TestListsOfTheSameLiveServersHaveTheSameDigest(t *testing.T) {
	a, b := testEntry("a", 1), testEntry("b", 1)
	atA := memberList{self: a}
	atB := memberList{self: b}
	atA.merge([]entry{b, testEntry("c", 1)}, 0)
	atB.merge([]entry{a}, 0)
	assert.NotEqual(t, atA.digest(), atB.digest())

	atA.merge([]entry{tombstoneOf(testEntry("c", 1))}, 0)
	assert.Equal(t, atA.digest(), atB.digest())
}

func TestOnlyANewLinkEndsASession(t *testing.T) {
	var list memberList
	list.merge([]entry{testEntry("b", 1)}, 0)
	list.byName("b").link.session.id = 7

	list.merge([]entry{testEntry("b", 2)}, 0)
	assert.NotNil(t, list.bySession(7))

	relinked := testEntry("b", 3)
	relinked.LinkID = 2
	list.merge([]entry{relinked}, 0)
	assert.Nil(t, list.bySession(7))
	assert.True(t, list.byName("b").absent())
}

func TestAFullGroupOnlyAdmitsTheNamesThatItHas(t *testing.T) {
	list := memberList{self: testEntry("self", 1)}
	for i := range view.MaxMembers - 1 {
		require.True(t, list.merge([]entry{testEntry(fmt.Sprint("s", i), 1)}, 0))
	}
	newcomer, restarted := testEntry("new", 1), testEntry("s0", 1)
	assert.NotEmpty(t, list.objection(&newcomer))
	assert.False(t, list.merge([]entry{newcomer}, 0))
	assert.Empty(t, list.objection(&restarted))
}

func TestTheOldestTombstoneMakesRoom(t *testing.T) {
	var list memberList
	for tick := range maxPeers + 1 {
		e := testEntry(fmt.Sprint("s", tick), 1)
		list.merge([]entry{e, tombstoneOf(e)}, tick)
	}
	assert.Len(t, list.peers, maxPeers)
	assert.Nil(t, list.byName("s0"))
	assert.NotNil(t, list.byName("s1"))
}

func TestARenamedServerLeavesATombstone(t *testing.T) {
	list := memberList{self: testEntry("new", 0)}
	list.restore([]entry{testEntry("old", 4), testEntry("b", 1)}, 0)
	assert.True(t, list.byName("old").Gone)
	assert.True(t, list.byName("b").absent())
}
