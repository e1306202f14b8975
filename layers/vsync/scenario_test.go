package vsync_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/internal/transcript"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/view"
)

// groupOf returns the simulated group, for what the commands of a transcript cannot do.
func groupOf(s transcript.Scenario) *sim.Group { return s.Sim.(*sim.Group) }

// countGroups returns how many separate groups the running processes have last been in.
func countGroups(s transcript.Scenario) int {
	groups := map[view.GroupID]bool{}
	for _, m := range groupOf(s).Running() {
		if m.LastGroup() != 0 {
			groups[m.LastGroup()] = true
		}
	}
	return len(groups)
}

func TestASeedIsDown(t *testing.T) {
	transcript.Play(t, newCluster, func(s transcript.Scenario) {
		assert.Equal(s.T, "b: joining", s.Do("start b seeds=a,b", "run 10m", "status"))
		seed := groupOf(s).Addr("a").String()
		assert.Contains(s.T, s.App("b").Status.Reason, "seed "+seed+" is unreachable: connection refused")
		assert.Equal(s.T, "a b: serving; view 3: a b", s.Do("start a", "run 1m", "status"))
	})
}

func TestASeedThatCannotAnswerIsNamed(t *testing.T) {
	transcript.Play(t, newCluster, func(s transcript.Scenario) {
		s.Do("start a", "run 5s", "cut a b", "start b seeds=a", "run 5s")
		own := groupOf(s).Addr("b").String()
		assert.Contains(s.T, s.App("b").Status.Reason, "cannot reach this server at "+own)
	})
}

func TestTheLowestAddressDoesNotHoldUpAFoundingThatItCannotLead(t *testing.T) {
	transcript.Play(t, newCluster, func(s transcript.Scenario) {
		s.Do("partition a | c d e", "start a b c d e expect=3", "run 20s")
		assert.Equal(s.T, 1, countGroups(s))
	})
}

func TestAFounderRemembersAGroupThatFallsSilentUntilItIsKnownToBeGone(t *testing.T) {
	transcript.Play(t, newCluster, func(s transcript.Scenario) {
		s.Do("start a", "run 5s", "start b seeds=a", "run 5s")
		s.Do("crash a", "restart a", "run 10s", "pause b", "run 1m")
		require.Equal(s.T, view.Joining, s.App("a").Status.State)
		assert.Equal(s.T, "a: serving; view 1: a", s.Do("crash b", "run 1m", "status a"))
	})
}

func TestFalseRumoursExcludeNobody(t *testing.T) {
	transcript.Play(t, newCluster, func(s transcript.Scenario) {
		s.Do("start a b c expect=3", "run 5s")
		g := groupOf(s)
		for end := g.Now() + time.Minute; g.Now() < end; {
			g.Member("a").Rumour("b")
			g.Run(50 * time.Millisecond)
		}
		assert.Equal(s.T, "a b c: serving; view 1: a b c", s.Do("status"))
	})
}

func TestAMajorityThatIsStuckIsWaitedFor(t *testing.T) {
	transcript.Play(t, newCluster, func(s transcript.Scenario) {
		s.Do("start a b c expect=3", "run 5s", "hold b", "hold c", "cast a x", "run 1m")
		s.Do("release b", "release c", "run 1s")
		assert.Equal(s.T, "a b c: state [x]", s.Do("state"))
		assert.Equal(s.T, "a b c: serving; view 1: a b c", s.Do("status"))
	})
}

// Member b is about to be excluded for holding the group up. Member c crashes during that view
// change, so a needs the vote of b after all.
func TestAStuckMemberIsKeptIfTheQuorumWithoutItFails(t *testing.T) {
	transcript.Play(t, newCluster, func(s transcript.Scenario) {
		s.Do("start a", "run 5s", "start b seeds=a", "run 5s", "start c seeds=a", "run 5s", "hold b")
		g := groupOf(s)
		g.When("a", logevent.VsyncPrepare, func() {
			g.Cut("c", "a")
			g.Member("c").Crash()
		})
		s.Do("cast a x", "skip-events", "run 30s")
		assert.Regexp(s.T, "^a:\n(  delivers x from a\n)?  installs view 6: a b(\n|$)", s.Do("events a"))
	})
}
