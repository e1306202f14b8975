package simulated

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/view"
)

func TestFiveServersStartAtOnceAndAnyThreeMayFound(t *testing.T) {
	scenario(t, "atomic", 40, func(w *world) {
		names := words("a b c d e")
		// Two would-be founders that cannot see each other, but share c.
		w.Partition(words("a d"), words("b e"))
		for _, name := range names {
			command := sim.Command{Name: name, Seeds: names, Expect: 3}
			w.After(w.Between(0, time.Millisecond), func() { w.Start(command) })
		}
		w.Run(20 * time.Second)
		require.Equal(w.t, 1, w.groups())
		w.Heal()
		w.settle("")
		assert.Len(w.t, w.Running(), 5)
	})
}

func TestTheFounderRestartsWithItsOriginalCommand(t *testing.T) {
	scenario(t, "atomic", 10, func(w *world) {
		w.grow("a b c")
		w.expect("a", add(7), 7)
		w.Member("a").Crash()
		// Much later, even members who never met it must call it back.
		w.join("d", "b")
		w.settle(": b c d")
		w.Member("b").Leave()
		w.Member("c").Leave()
		w.settle(": d")
		w.Run(w.Between(0, time.Minute))
		w.restart("a")
		w.settle(": d a")
		w.expect("a", read, 7)
	})
}

func TestTwoGroupsThatHaveBothTakenWritesNeverMergeAndSaySo(t *testing.T) {
	scenario(t, "atomic", 5, func(w *world) {
		w.grow("a b c")
		w.Partition(words("a"), words("b c"))
		w.Member("a").Crash()
		w.restart("a")
		w.expect("a", add(1), 1)
		w.expect("b", add(20), 20)
		w.Heal()
		w.Run(time.Minute)
		w.expect("a", read, 1)
		w.expect("c", read, 20)
		assert.Equal(w.t, w.Member("b").View.Group, w.Member("a").Status.Rival)
		assert.Equal(w.t, w.Member("a").View.Group, w.Member("b").Status.Rival)
		assert.Equal(w.t, "view 1: a", w.Member("a").View.String())
	})
}

func TestAViewBelowTheFloorStopsServingUntilItHasGrown(t *testing.T) {
	scenario(t, "atomic", 5, func(w *world) {
		w.found("a b c")
		w.expect("c", add(1), 1)
		w.Member("c").Crash()
		w.settle(": a b")
		w.Member("b").Crash()
		w.awaitMembers("a", "a")
		assert.Equal(w.t, view.Blocked, w.state("a"))
		require.ErrorIs(w.t, w.result(w.begin("a", add(1))).Err, register.ErrUnavailable)
		w.restart("c")
		w.settle(": a c")
		w.expect("c", add(1), 2)
	})
}

func TestForceKeepsWhatAnyoneInReachHolds(t *testing.T) {
	scenario(t, "besteffort", 10, func(w *world) {
		w.found("a b c d e")
		require.ErrorContains(w.t, w.Member("e").Force(), "nothing to force")
		w.Cut("a", "e")
		w.expect("d", add(5), 5)
		for _, name := range words("a b c") {
			w.Member(name).Crash()
		}
		w.until("e to notice", func() bool { return w.state("e") == view.Minority })
		require.NoError(w.t, w.Member("e").Force())
		w.settle(": d e")
		w.expect("e", read, 5)
	})
}

func TestAMemberLeftBehindByForceJoinsTheNewGroup(t *testing.T) {
	scenario(t, "atomic", 5, func(w *world) {
		w.found("a b c")
		w.Partition(words("b"), words("a c"))
		w.Member("a").Crash()
		w.until("c to notice", func() bool { return w.state("c") == view.Minority })
		require.NoError(w.t, w.Member("c").Force())
		w.expect("c", add(1), 1)
		w.Heal()
		w.settle(": c b")
		w.expect("b", read, 1)
	})
}

// threeOfFive starts five servers, of which any three may found a group.
func (w *world) threeOfFive() {
	names := words("a b c d e")
	for _, name := range names {
		w.Start(sim.Command{Name: name, Seeds: names, Expect: 3})
	}
}

func TestAServerThatMissesItsFoundingHelpsWithNoOther(t *testing.T) {
	for name, confuse := range map[string]func(w *world){
		"in silence":            func(*world) {},
		"after a false refusal": func(w *world) { w.Member("c").Refused("a") },
		"after one hello": func(w *world) {
			w.Run(10 * time.Second)
			w.Mend("a", "c")
			w.Run(2 * time.Second)
			w.Cut("a", "c")
		},
	} {
		t.Run(name, func(t *testing.T) {
			scenario(t, "atomic", 5, func(w *world) {
				w.Partition(words("a b c"), words("d e"))
				w.When("a", logevent.VsyncInstalled, func() { w.Partition(words("a b"), words("c")) })
				w.threeOfFive()
				w.until("the founding", func() bool { return w.groups() == 1 })
				w.Run(time.Millisecond)
				confuse(w)
				w.mend("c", "d")
				w.mend("c", "e")
				w.Run(time.Minute)
				require.Equal(w.t, 1, w.groups())
				w.Heal()
				w.settle("")
			})
		})
	}
}

func TestAFounderWhoseHostWasSilentStillRejoins(t *testing.T) {
	scenario(t, "atomic", 20, func(w *world) {
		w.grow("a b c")
		w.Partition(words("a"), words("b c"))
		w.Member("a").Crash()
		w.Run(w.Between(0, 10*time.Second))
		w.restart("a")
		w.Run(1500 * time.Millisecond) // as long as a dial into the silence may hang on
		w.Heal()
		w.settle(": b c a")
	})
}

func TestForceOnAnExcludedServerBringsInTheOthers(t *testing.T) {
	scenario(t, "atomic", 5, func(w *world) {
		w.grow("a b c")
		w.expect("a", add(1), 1)
		w.Partition(words("c"), words("a b"))
		w.awaitMembers("a", "a b")
		w.Partition(words("b"), words("a"))
		w.awaitMembers("a", "a")
		w.Mend("a", "b") // they hear that they are out, but cannot ask to come back
		w.Mend("a", "c")
		w.Run(10 * time.Second)
		require.ErrorContains(w.t, w.Member("b").Force(), "use FORCE there")
		w.Member("a").Crash()
		w.Heal()
		w.Run(5 * time.Second)
		require.NoError(w.t, w.Member("b").Force())
		w.settle(": b c")
		w.expect("c", read, 1)
	})
}

// The checker of views is the assertion here.
func TestForceDoesNotFinishAnOldProposalWithoutAQuorum(t *testing.T) {
	scenario(t, "atomic", 5, func(w *world) {
		w.found("a b c d e f g")
		for _, name := range words("g f e") {
			w.Member(name).Crash()
			w.settle("")
		}
		w.Member("d").Crash()
		w.Run(time.Second)
		// Below the floor, a alone accepts a proposal.
		w.When("a", logevent.VsyncPropose, func() {
			w.Partition(words("a"), words("b c"))
			w.Member("d").Crash()
		})
		w.When("b", logevent.VsyncFlush, func() { w.Partition(words("b"), words("c")) })
		w.restart("d")
		w.Run(15 * time.Second)
		w.mend("a", "b")
		w.until("a to reach b", func() bool { return w.state("a") == view.Blocked })
		old := w.Member("a").View.Group
		w.When("a", logevent.VsyncFlush, func() {
			w.Partition(words("a"), words("b"))
			w.mend("b", "c")
		})
		require.NoError(w.t, w.Member("a").Force())
		w.Run(15 * time.Second)
		assert.NotEqual(w.t, old, w.Member("a").View.Group)
		assert.Equal(w.t, old, w.Member("b").View.Group)
	})
}
