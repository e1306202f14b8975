package simulated

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/view"
)

func TestAVoterThatHasStoppedCountsUntilItIsForgotten(t *testing.T) {
	durably(t, "atomic", "a b c d", 3, func(w *world) {
		w.Member("d").Leave()
		w.settle("")
		assert.Equal(w.t, words("d"), w.Member("a").Status.Absent)
		require.ErrorContains(w.t, w.Member("a").Forget("z"), `no server named "z"`)
		require.NoError(w.t, w.Member("a").Forget("d"))
		w.Member("c").Crash() // two of four would be no majority
		w.expect("b", add(1), 1)
		assert.Equal(w.t, 3, w.Member("b").Status.Voters)
		require.ErrorContains(w.t, w.Member("a").Forget("b"), "no majority")
		w.restart("d")
		w.awaitRefusal(w.Member("d"), "has been forgotten")
		w.Disk("d").Wipe()
		w.restart("d")
		w.settle("")
		w.expect("d", read, 1)
	})
}

func TestARunningServerIsForgottenEvenIfItLeadsOrAsks(t *testing.T) {
	durably(t, "atomic", "a b c d", 10, func(w *world) {
		for round := range 3 {
			leader, rest := w.leader()
			victim, asker := leader, rest[0]
			if w.Rand().IntN(2) == 0 {
				victim = rest[0]
			}
			if w.Rand().IntN(2) == 0 {
				asker = leader
			}
			require.NoError(w.t, w.Member(asker).Forget(victim))
			w.awaitRefusal(w.Member(victim), "has been forgotten")
			w.settle("")
			w.expect(w.Running()[0].Name(), add(1), int64(round+1))
		}
		last := w.Running()[0]
		require.ErrorContains(w.t, last.Forget(last.Name()), "only voter")
		last.Crash()
		w.restart(last.Name())
		w.settle("")
		w.expect(last.Name(), read, 3)
	})
}

func TestForceKeepsWhatAnyDiskInReachHolds(t *testing.T) {
	durably(t, "besteffort", "a b c d e", 5, func(w *world) {
		w.Member("a").Crash()
		w.expect("b", add(1), 1)
		w.crashAll()
		w.restart("a")
		w.restart("b")
		w.Run(time.Second)
		require.NoError(w.t, w.Member("a").Force())
		w.settle("")
		w.expect("a", read, 1)
		assert.Equal(w.t, 1, w.Steps()[logevent.RaftForced])
		assert.Equal(w.t, 2, w.Member("a").Status.Voters)
		w.crashAll()
		w.restart("a")
		w.restart("b")
		w.settle("")
		w.expect("b", read, 1)
	})
}

func TestAServerLeftBehindByForceRejoinsOnlyIfThatLosesNothing(t *testing.T) {
	durably(t, "atomic", "a b c d e", 5, func(w *world) {
		w.Member("e").Crash()
		w.settle("")
		w.Member("a").Crash()
		w.expect("b", add(5), 5) // a and e never see it
		w.crashAll()
		w.restart("a")
		require.NoError(w.t, w.Member("a").Force())
		w.expect("a", add(1), 1)
		w.restart("e")
		w.settle("")
		w.expect("e", read, 1)
		for _, name := range words("b c d") { // a majority of the old group
			w.restart(name)
		}
		for _, name := range words("b c d") {
			w.awaitRefusal(w.Member(name), "may hold writes that the group has lost")
			assert.Zero(w.t, w.Disk(name).Writes())
		}
	})
}

func TestForceInsideAPartitionMakesTwoDurableGroupsThatSaySo(t *testing.T) {
	durably(t, "atomic", "a b c", 3, func(w *world) {
		w.Partition(words("a"), words("b c"))
		w.until("a to notice", func() bool { return w.state("a") == view.Minority })
		require.NoError(w.t, w.Member("a").Force())
		w.expect("a", add(1), 1)
		w.expect("b", add(2), 2)
		w.Heal()
		w.Run(10 * time.Second)
		assert.Equal(w.t, w.Member("b").View.Group, w.Member("a").Status.Rival)
		assert.Equal(w.t, w.Member("a").View.Group, w.Member("b").Status.Rival)
		w.expect("a", read, 1)
		w.expect("c", read, 2)
	})
}

func TestAMajorityThatRestartsAfterOneForceOrTwoDoesNotReviveTheOldGroup(t *testing.T) {
	durably(t, "besteffort", "a b c", 6, func(w *world) {
		w.Member("b").Crash()
		w.Member("c").Crash()
		require.NoError(w.t, w.Member("a").Force())
		if w.Rand().IntN(2) == 0 {
			w.join("d", "a")
			w.settle("")
			w.Member("d").Crash()
			require.NoError(w.t, w.Member("a").Force())
		}
		w.expect("a", add(1), 1)
		for _, name := range words("b c") { // they hear each other first
			w.Delay("a", name, 20*time.Millisecond)
			w.restart(name)
		}
		w.settle("")
		w.expect("c", add(0), 1)
	})
}

const followsAForce = logevent.RaftFollowingForce

// otherOfTwo returns b for a, and a for b.
func otherOfTwo(m *sim.Member) string { return map[string]string{"a": "b", "b": "a"}[m.Name()] }

func TestAServerGoesBackToItsOwnStateIfTheForcedGroupDiesBeforeItIsCopied(t *testing.T) {
	durably(t, "besteffort", "a b c d e", 3, func(w *world) {
		w.expect("a", add(1), 1)
		w.Run(time.Second)
		for _, name := range words("c d e") {
			w.Member(name).Crash()
		}
		w.WhenAny(followsAForce, func(m *sim.Member) { w.Disk(otherOfTwo(m)).Wipe() })
		asker := w.Member("a")
		if err := asker.Force(); !asker.Up() || err == nil {
			w.until("one to be lost", func() bool { return len(w.Running()) == 1 })
			w.Run(10 * time.Second)
			require.NoError(w.t, w.Running()[0].Force())
		}
		w.expect(w.Running()[0].Name(), read, 1)
	})
}

func TestAServerGivesUpItsLogOnlyForAStateThatHoldsAllOfIt(t *testing.T) {
	durably(t, "besteffort", "a b c d e", 5, func(w *world) {
		w.expect("a", add(5), 5)
		w.Run(time.Second)
		for _, name := range words("c d e") {
			w.Member(name).Crash()
		}
		w.WhenAny(logevent.RaftInstallingSnapshot, func(m *sim.Member) { w.Disk(otherOfTwo(m)).Wipe() })
		_ = w.Member("a").Force() // one of the two is lost on the way
		w.until("one to be lost", func() bool { return len(w.Running()) == 1 })
		w.Run(10 * time.Second)
		require.NoError(w.t, w.Running()[0].Force())
		w.expect(w.Running()[0].Name(), read, 5)
	})
}

func TestFoundersThatMissedAForceHaveNoVoteInTheForcedGroup(t *testing.T) {
	durably(t, "atomic", "", 5, func(w *world) {
		w.When("a", logevent.RaftBootstrapped, func() {
			w.Member("b").Crash()
			w.Member("c").Crash()
		})
		w.StartAll("a", "b", "c")
		w.Run(10 * time.Second)
		require.NoError(w.t, w.Member("a").Force())
		w.expect("a", add(7), 7)
		for _, name := range words("b c") {
			w.When(name, logevent.RaftInstallingSnapshot, func() { w.Cut("a", name) })
			w.restart(name)
		}
		w.Run(30 * time.Second)
		assert.Equal(w.t, []view.State{view.Joining, view.Joining}, []view.State{w.state("b"), w.state("c")})
		w.Heal()
		w.settle("")
		w.expect("c", read, 7)
	})
}

func TestOneForceMakesOneGroupThoughItsFounderRestarts(t *testing.T) {
	durably(t, "besteffort", "a b c d e", 12, func(w *world) {
		for _, name := range words("c d e") {
			w.Member(name).Crash()
		}
		w.WhenAny(followsAForce, func(m *sim.Member) {
			w.Member(otherOfTwo(m)).Crash()
			w.After(5*time.Second, func() { w.restart(otherOfTwo(m)) })
		})
		w.Run(5 * time.Second)
		_ = w.Member(words("a b")[w.Rand().IntN(2)]).Force() // it may be the one that restarts
		w.Run(10 * time.Second)
		w.settle("")
		assert.Len(w.t, w.Running(), 2)
		assert.Equal(w.t, 1, w.Steps()[logevent.RaftForced])
	})
}

func TestALeaderThatCrashesBeforeItHasStoredThatAForgetIsCommittedComesBack(t *testing.T) {
	durably(t, "besteffort", "a b", 30, func(w *world) {
		leader, rest := w.leader()
		w.Disk(leader).Slow(10 * time.Millisecond)
		stop := w.every(300*time.Microsecond, func() { w.begin(leader, add(1)) })
		w.Run(20 * time.Millisecond)
		w.When(leader, logevent.RaftReconfiguring, func() {
			w.After(w.Between(0, 25*time.Millisecond), func() {
				stop()
				w.Member(leader).Crash()
				w.restart(leader)
			})
		})
		_ = w.Member(leader).Forget(rest[0]) // it may not live to answer
		w.refused = append(w.refused, w.Member(rest[0]))
		w.Run(10 * time.Second)
		require.NoError(w.t, w.result(w.begin(leader, add(1))).Err)
	})
}

func TestForceGoesByTheLatestRosterInReach(t *testing.T) {
	durably(t, "besteffort", "a b c", 3, func(w *world) {
		w.Member("a").Crash() // it never hears of d and e
		for _, name := range words("d e") {
			w.join(name, "b")
			w.settle("")
		}
		w.expect("b", add(1), 1)
		w.Run(time.Second)
		w.crashAll()
		w.restart("a")
		w.restart("b")
		w.Run(10 * time.Second)
		require.NoError(w.t, w.Member("a").Force())
		w.expect("a", read, 1)
	})
}

func TestAServerWithANewDiskSaysWhyItCannotReplaceItsEarlierSelf(t *testing.T) {
	durably(t, "atomic", "a b c", 2, func(w *world) {
		w.Member("a").Crash()
		w.Disk("b").Wipe()
		w.restart("b")
		w.Run(3 * time.Second)
		reason := w.Member("b").Status.Reason
		assert.Contains(w.t, reason, "waiting to replace the earlier server of this name")
		assert.Contains(w.t, reason, fmt.Sprintf("b at %s: this server is in its place", w.Addr("b")))
	})
}
