package vsync

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/view"
)

// plannerOf returns the planner of process a.
func plannerOf(config *configuration) *planner {
	return newPlanner(newParticipants(config, member('a').ID, &defaultTimeouts), discardLog)
}

func TestTheNextViewPromotesAdmitsAndLetsLeave(t *testing.T) {
	pl := plannerOf(configOf("abc", "jk", ""))
	require.False(t, pl.needsChange())
	pl.peers.byID['b'].report.Leaving = true
	pl.peers.byID['k'].report.CaughtUp = true
	pl.addRequest(joinRequest{From: member('n')}, 0)
	require.True(t, pl.needsChange())

	next := pl.next(pl.peers.inView, level.Latest)
	assert.Equal(t, members("ack"), next.View.Members)
	assert.Equal(t, members("jn"), next.View.Joiners)
	assert.Empty(t, next.Witnesses)
}

func TestADroppedMemberBecomesAWitnessUnlessItHasStopped(t *testing.T) {
	pl := plannerOf(configOf("abc", "", ""))
	c := pl.peers.byID['c']
	c.silent = true
	assert.Equal(t, members("c"), pl.next(pl.peers.inReach(), level.Latest).Witnesses)

	c.stopped = true
	assert.Empty(t, pl.next(pl.peers.inReach(), level.Latest).Witnesses)
}

func TestABrokenLinkCostsAMemberItsPlaceOnlyOnceItHasLasted(t *testing.T) {
	pl := plannerOf(configOf("abc", "", ""))
	pl.peers.byID['b'].report.Suspects = []view.ID{'c'}
	for now := range defaultTimeouts.BrokenLink {
		require.False(t, pl.needsChange())
		pl.tick(now)
	}
	require.True(t, pl.needsChange())
	assert.Equal(t, members("ab"), pl.next(pl.peers.inView, level.Latest).View.Members)
}

func TestAStuckMemberIsDroppedOnlyIfTheRestCanGoOn(t *testing.T) {
	for stuck, wantsChange := range map[string]bool{"c": true, "bc": false} {
		pl := plannerOf(configOf("abc", "", ""))
		for _, m := range members(stuck) {
			pl.peers.byID[m.ID].report.Stuck = true
		}
		for now := range defaultTimeouts.Grace {
			pl.tick(now)
		}
		assert.Equal(t, wantsChange, pl.needsChange(), "with %s stuck", stuck)
	}
}

func TestAForceMakesANewGroupOfTheMembersAlone(t *testing.T) {
	pl := plannerOf(configOf("abc", "j", ""))
	pl.peers.byID['b'].silent = true
	pl.peers.byID['c'].silent = true

	next := pl.nextForced(pl.peers.inReach(), level.Latest, 2)
	assert.Equal(t, members("a"), next.View.All())
	assert.Equal(t, view.GroupID(2), next.View.Group)
	assert.Equal(t, view.GroupID(1), next.Parent)
	assert.True(t, next.View.Serves())
}
