package vsync

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// runPhases carries the messages of some phases of a node's round, and returns any decision.
func runPhases(coordinator *testNode, phases int, among string) *configuration {
	var decided *configuration
	for range phases {
		coordinator.net.carry(among)
		decided = coordinator.advance()
	}
	return decided
}

// This is the view change that the package comment draws.
func TestTheCutIncludesACastThatOnlyOneSurvivorHolds(t *testing.T) {
	net := newTestNet(configOf("abc", "", ""))
	a, b := net.nodes['a'], net.nodes['b']
	net.nodes['c'].cast("c's last")
	net.carry("bc")
	a.cast("a's last")
	net.inFlight = nil // So b lacks a's cast, and a lacks c's.

	a.suspect("c")
	a.coordinator.start(false)
	decided := runPhases(a, 3, "ab")

	require.NotNil(t, decided)
	assert.Equal(t, members("ab"), decided.View.Members)
	assert.Equal(t, []uint64{1, 0, 1}, decided.Cut)
	for _, node := range []*testNode{a, b} {
		require.NoError(t, node.casts.deliverCut(decided.Cut))
		assert.ElementsMatch(t, []string{"a's last", "c's last"}, node.delivered)
	}
}

func TestAProcessThatHasPromisedDeliversNoFurtherCast(t *testing.T) {
	net := newTestNet(configOf("abc", "", ""))
	b := net.nodes['b']
	net.nodes['a'].coordinator.start(false)
	net.carry("ab")
	net.nodes['c'].cast("late")
	net.carry("bc")
	assert.Empty(t, b.delivered)
	assert.False(t, b.casts.maySend())
}

func TestANewCoordinatorFinishesAProposalThatMayHaveBeenDecided(t *testing.T) {
	net := newTestNet(configOf("abc", "", ""))
	a := net.nodes['a']
	a.coordinator.start(false)
	runPhases(a, 2, "abc")
	net.carry("ac") // Only a and c accept the view of all three, and then a dies.

	b, c := net.nodes['b'], net.nodes['c']
	b.suspect("a")
	c.suspect("a")
	b.coordinator.start(false)
	decided := runPhases(b, 3, "bc")

	require.NotNil(t, decided)
	assert.Equal(t, members("abc"), decided.View.Members)
}

func TestAMinorityDecidesNothingUnlessItForces(t *testing.T) {
	a := newTestNet(configOf("abc", "", "")).nodes['a']
	a.suspect("bc")

	a.coordinator.start(false)
	assert.Nil(t, runPhases(a, 1, "a"))
	assert.Nil(t, a.coordinator.attempt)
	assert.True(t, a.coordinator.backingOff)

	a.coordinator.start(true)
	assert.NotNil(t, runPhases(a, 3, "a"))
}

func TestARejectedCoordinatorTriesAgainWithAHigherBallot(t *testing.T) {
	net := newTestNet(configOf("abc", "", ""))
	a, b := net.nodes['a'], net.nodes['b']
	higher := ballot{Round: 7, By: member('c').ID}
	require.True(t, b.acceptor.promise(b.peer('c'), higher))

	a.coordinator.start(false)
	net.carry("ab")
	require.Nil(t, a.coordinator.attempt)

	a.coordinator.start(false)
	assert.True(t, higher.less(a.coordinator.attempt.ballot))
}

func TestAPrepareWaitsWhileAFitterCoordinatorIsInReach(t *testing.T) {
	net := newTestNet(configOf("abc", "", ""))
	b, c := net.nodes['b'], net.nodes['c']
	b.suspect("a")
	b.coordinator.start(false)
	net.carry("bc")
	assert.False(t, c.casts.wedged)

	c.suspect("a")
	c.acceptor.answerPrepares()
	assert.True(t, c.casts.wedged)
}
