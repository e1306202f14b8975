package raft

import (
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/view"
)

func addrOfServer(id serverID) netip.AddrPort {
	return netip.AddrPortFrom(netip.MustParseAddr("192.0.2.1"), 7000+uint16(id))
}

// threeMembers returns a group of a, b and c. Their server IDs are 1 to 3, and their incarnations 11 to 13.
func threeMembers() *configuration {
	c := &configuration{Group: 1, Version: 5, ViewNumber: 2}
	for i, name := range []string{"a", "b", "c"} {
		id := serverID(i + 1)
		c.Servers = append(c.Servers, server{
			ID: id, Name: name, Addr: addrOfServer(id), IsVoter: true, Incarnation: view.ID(10 + id), IsMember: true,
		})
	}
	return c
}

func TestADraftChangesOneVoterAtMost(t *testing.T) {
	d := newDraft(threeMembers())
	newcomer := view.Member{Name: "d", ID: 14, Addr: addrOfServer(4)}
	d.addLearner(4, newcomer)
	d.admit(4, newcomer)

	assert.True(t, d.remove(3))
	assert.False(t, d.remove(2))
	d.promote(4)
	assert.Equal(t, []uint64{1, 2}, d.confState().Voters)
	assert.True(t, d.remove(4), "a learner is no voter")
}

func TestAnExcludedServerKeepsItsVoteAndComesBackAsTheYoungest(t *testing.T) {
	before := threeMembers()
	d := newDraft(before)
	d.exclude(1)
	without, isChanged := d.finish()
	require.True(t, isChanged)
	assert.Equal(t, "view 3: b c", without.view().String())
	assert.Equal(t, 3, without.voters())
	assert.Equal(t, threeMembers(), before, "a configuration that has been proposed does not change")

	d = newDraft(&without)
	d.admit(1, view.Member{Name: "a", ID: 21, Addr: addrOfServer(1)})
	d.promote(1)
	d.nameLeader(3)
	again, _ := d.finish()
	assert.Equal(t, "view 4: c b a", again.view().String())
}

func TestANewLeaderLeavesTheMembersOldestFirst(t *testing.T) {
	before := threeMembers()
	before.Settings = level.Mark(nil, level.OldestFirst)
	d := newDraft(before)
	d.nameLeader(3)
	next, isChanged := d.finish()
	require.True(t, isChanged)
	assert.Equal(t, before.view().Members, next.view().Members)
	assert.Equal(t, "c", next.view().Leader().Name)
	assert.Equal(t, "view 3: c a b", next.view().String())

	d = newDraft(&next)
	d.exclude(3)
	assert.Equal(t, "a", d.view().Leader().Name)
}

func TestRaisingTheLevelSortsTheMembersAndKeepsTheLeader(t *testing.T) {
	before := threeMembers()
	before.Servers[0].Since = 4 // a leads, and is the youngest
	d := newDraft(before)
	d.raiseLevel(level.OldestFirst)
	assert.Equal(t, "a", d.view().Leader().Name)
	assert.Equal(t, "b", d.view().Members[0].Name)
}

func TestANewLearnerChangesTheConfigurationAndNotTheView(t *testing.T) {
	d := newDraft(threeMembers())
	_, isChanged := d.finish()
	require.False(t, isChanged)

	namesake := view.Member{Name: "b", ID: 14, Addr: addrOfServer(4)}
	d.addLearner(4, namesake)
	d.admit(4, namesake) // which is refused, as b is in the view
	next, isChanged := d.finish()
	assert.True(t, isChanged)
	assert.Equal(t, threeMembers().view(), next.view())
}
