package simulated

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/view"
)

// A witness is a server that has been excluded from the view and may still be running. It keeps its
// vote on the next view.

// pauseUntilExcluded has a member of three excluded so many times. It runs again afterwards.
func (w *world) pauseUntilExcluded(name string, times int) {
	for i := range times {
		if i > 0 {
			w.settle("")
		}
		w.Member(name).Pause()
		w.Run(2 * time.Second)
		w.Member(name).Resume()
		w.until(name+" to be excluded", func() bool { return w.state(name) == view.Joining })
	}
}

func TestBackoffNeverDelaysAServerThatTheGroupNeeds(t *testing.T) {
	for _, victim := range words("a b") {
		t.Run("after the crash of "+victim, func(t *testing.T) {
			scenario(t, "atomic", 5, func(w *world) {
				w.found("a b c")
				w.pauseUntilExcluded("c", 7)
				w.expect("a", add(1), 1)
				w.Run(5 * time.Second)
				require.Contains(w.t, w.Member("c").Status.Reason, "waiting before it rejoins")
				w.Member(victim).Crash()
				require.True(w.t, w.Settle(500*time.Millisecond))
				w.expect("c", add(1), 2)
			})
		})
	}
}

func TestBackoffIsShortWhileAnotherFaultWouldNeedForce(t *testing.T) {
	scenario(t, "atomic", 5, func(w *world) {
		w.grow("a b c") // without Expect there are no witnesses
		w.pauseUntilExcluded("c", 7)
		require.True(w.t, w.Settle(1500*time.Millisecond))
	})
}

func TestOnDiskBackoffEndsWhenTheViewHasNoMajority(t *testing.T) {
	durably(t, "atomic", "a b c", 5, func(w *world) {
		leader, rest := w.leader()
		w.pauseUntilExcluded(rest[1], 7)
		w.Run(time.Second)
		w.Member(leader).Crash()
		require.True(w.t, w.Settle(time.Second))
	})
}

func TestAMajorityThatHasKeptItsMemoryNeedsNoForce(t *testing.T) {
	skipIfShort(t, "it simulates many minutes")
	for _, c := range []struct{ all, paused, crashed string }{
		{"a b c", "a", "b"}, {"a b c", "c", "a"}, {"a b c", "c", "b"},
		{"a b c d e", "d e", "a b"}, {"a b c d e", "a b", "c e"}, {"a b c d", "d", "a"},
	} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			scenario(t, "besteffort", 5, func(w *world) {
				w.found(c.all)
				for _, name := range words(c.paused) {
					w.Member(name).Pause()
				}
				w.Run(30 * time.Second)
				w.expect(words(c.crashed)[0], add(1), 1)
				for _, name := range words(c.crashed) {
					w.Member(name).Crash()
				}
				w.Run(5 * time.Minute)
				for _, name := range words(c.paused) {
					w.Member(name).Resume()
				}
				w.settle("")
				w.expect(words(c.paused)[0], add(1), 2)
				assert.Equal(w.t, 1, w.groups())
			})
		})
	}
}

// No process learns of a decision before b dies, but a and c must finish b's view, which lacks a.
func TestSurvivorsFinishADeadCoordinatorsViewAndGoOn(t *testing.T) {
	scenario(t, "atomic", 10, func(w *world) {
		w.found("a b c")
		w.expect("a", add(1), 1)
		w.Member("a").Pause()
		w.When("b", logevent.VsyncPropose, func() {
			w.Cut("c", "b") // c's acceptance does not arrive
			w.After(5*time.Millisecond, w.crash("b"))
		})
		w.until("b to crash", func() bool { return !w.Member("b").Up() })
		require.Zero(w.t, w.Steps()[logevent.VsyncDecided])
		w.Heal()
		w.Member("a").Resume()
		w.settle(": c a")
		w.expect("a", add(1), 2)
	})
}

// b decides a view with the vote of a, its witness. Then c asks a, and must learn of that view.
func TestAWitnessTellsTheNextCoordinatorWhatItHasAccepted(t *testing.T) {
	scenario(t, "besteffort", 5, func(w *world) {
		w.found("a b c")
		w.Member("a").Pause()
		w.awaitMembers("b", "b c")
		w.Run(time.Second)
		w.Partition(words("a b"), words("c"))
		w.Run(3 * time.Second)
		w.When("b", logevent.VsyncDecided, func() {
			w.Cut("b", "a")
			w.Cut("a", "b")
			w.Mend("a", "c")
			w.Mend("c", "a")
		})
		w.Member("a").Resume()
		w.Run(20 * time.Second)
		assert.Positive(w.t, w.Steps()[logevent.VsyncProposalAdopted])
		w.Heal()
		w.settle("")
	})
}

// b and c may have gone on together before b restarted, and a cannot tell.
func TestAWitnessThatIsPolledAboutALaterViewPassesThatViewOn(t *testing.T) {
	scenario(t, "besteffort", 5, func(w *world) {
		w.found("a b c d e")
		w.Member("d").Crash()
		w.Partition(words("e"), words("c"))
		w.awaitMembers("a", "a b c")
		w.Run(3 * time.Second) // e is a witness, and reaches a and b
		w.expect("a", add(1), 1)

		// Only e hears of the view that admits d, and only from a poll about the next.
		w.When("a", logevent.VsyncPrepare, func() {
			w.Member("d").Crash()
			w.When("a", logevent.VsyncDecided, func() {
				w.Partition(words("a"), words("b c"))
				w.When("a", logevent.VsyncPrepare, func() { w.After(5*time.Millisecond, w.crash("a")) })
			})
		})
		w.restart("d")
		w.until("a to crash", func() bool { return !w.Member("a").Up() })
		w.Heal()
		require.True(w.t, w.Settle(time.Minute))
		w.expect("e", add(1), 2)
	})
}

func TestALateAdmissionDoesNotMakeAWitnessForgetALaterView(t *testing.T) {
	scenario(t, "besteffort", 8, func(w *world) {
		w.found("a b c d e")
		w.Member("d").Pause()
		w.Partition(words("e"), words("a"))
		w.awaitMembers("a", "a b c")
		w.Run(5 * time.Second)
		w.expect("a", add(1), 1)

		w.When("a", logevent.VsyncPrepare, func() { // this view admits e, which does not hear
			w.Partition(words("e"), words("a"))
			w.When("a", logevent.VsyncInstalled, func() {
				w.When("a", logevent.VsyncDecided, func() { // the next drops it, and only a poll tells anyone
					w.Partition(words("a"), words("b c"))
					w.Reset("a", "e")
					w.mend("a", "e")
					w.After(400*time.Millisecond, w.crash("d"))
					w.When("a", logevent.VsyncPrepare, func() { w.After(5*time.Millisecond, w.crash("a")) })
				})
			})
		})
		w.Partition(words("e"), words("b c"))
		w.Run(1200 * time.Millisecond)
		w.mend("a", "e")
		w.until("a to crash", func() bool { return !w.Member("a").Up() })
		w.Run(w.Between(5*time.Second, 10*time.Second))
		w.Mend("b", "e") // so the admission comes before e is heard
		w.Run(2 * time.Second)
		w.Reset("e", "b")
		w.Reset("e", "c")
		w.Heal()
		require.True(w.t, w.Settle(time.Minute))
	})
}

func TestAFounderThatMissedTheFirstViewVotesAsAWitness(t *testing.T) {
	scenario(t, "atomic", 3, func(w *world) {
		w.When("a", logevent.VsyncInstalled, func() { w.Partition(words("c"), words("a b")) })
		w.StartAll("a", "b", "c")
		w.awaitMembers("a", "a b")
		w.expect("a", add(1), 1)
		w.Run(5 * time.Second)
		w.Member("b").Crash()
		w.Heal()
		w.restart("b")
		require.True(w.t, w.Settle(time.Minute))
		w.expect("c", add(1), 2)
	})
}

func TestAMemberWhoseLeaderReachesTooFewSaysSo(t *testing.T) {
	scenario(t, "besteffort", 2, func(w *world) {
		w.found("a b c d e")
		w.Partition(words("d e"), words("a b c"))
		w.awaitMembers("a", "a b c")
		w.Partition(words("d"), words("e"))
		w.mend("d", "b")
		w.mend("e", "b")
		w.Run(3 * time.Second)
		w.Partition(words("a"), words("c"))
		w.Run(20 * time.Second)
		require.Equal(w.t, view.Blocked, w.state("b"))
		assert.Contains(w.t, w.Member("b").Status.Reason, "the link between a and c is broken")
		assert.ErrorContains(w.t, w.Member("b").Force(), "the link between a and c is broken")
		w.Heal()
		require.True(w.t, w.Settle(time.Minute))
	})
}

func TestAJoinerThatCannotReachItsDonorNamesTheLink(t *testing.T) {
	scenario(t, "talk", 1, func(w *world) {
		w.ballast = 8 << 20
		w.found("a b c d e")
		w.Member("a").Crash()
		w.restart("a")
		w.settle(": b c d e a")
		for _, name := range words("e d c") {
			w.Member(name).Crash()
			w.Run(time.Second)
		}
		w.When("c", logevent.TransferAsking, func() { w.Partition(words("a"), words("c")) })
		w.restart("c")
		w.Run(20 * time.Second)
		for _, m := range w.Running() {
			assert.Contains(w.t, m.Status.Reason, "the link between a and c is broken", m.Name())
		}
	})
}

func TestOneOfThreeDoesNotGoOnAloneWhileAWitnessMayBeRunning(t *testing.T) {
	scenario(t, "besteffort", 5, func(w *world) {
		w.found("a b c")
		w.Partition(words("a"), words("c"))
		w.awaitMembers("a", "a b")
		w.Member("a").Pause()
		w.Cut("b", "a")
		w.awaitMembers("b", "b c")
		w.expect("c", add(1), 1)
		w.Partition(words("b"), words("c"))
		w.Member("b").Crash()
		w.restart("b")
		w.Mend("b", "a")
		w.Member("a").Resume()
		w.Run(5 * time.Minute)
		assert.Equal(w.t, view.Minority, w.state("a"))
		assert.Contains(w.t, w.Member("a").Status.Reason, "cannot reach b, c")
		w.Heal()
		w.settle("")
		w.expect("a", read, 1)
	})
}

func TestAWitnessThatIsSeenToHaveStoppedLosesItsVote(t *testing.T) {
	scenario(t, "atomic", 5, func(w *world) {
		w.found("a b c")
		w.Member("c").Pause()
		w.awaitMembers("a", "a b")
		w.Member("c").Crash()
		w.Run(time.Second)
		w.Member("b").Crash()
		w.restart("b")
		w.settle(": a b")
	})
}

func TestAWitnessThatIsSilentForAMinuteLosesItsVote(t *testing.T) {
	scenario(t, "atomic", 3, func(w *world) {
		w.found("a b c")
		w.Partition(words("c"), words("a b"))
		w.Run(65 * time.Second)
		w.Member("b").Crash()
		w.restart("b")
		w.until("b to serve again", func() bool { return w.state("b") == view.Serving })
	})
}

func TestAWitnessThatReturnsToAMinorityAfterMinutesKeepsItsVote(t *testing.T) {
	scenario(t, "atomic", 8, func(w *world) {
		w.found("a b c d e")
		w.Member("d").Pause()
		w.Member("e").Pause()
		w.awaitMembers("a", "a b c")
		w.Member("a").Crash()
		w.Run(w.Between(90*time.Second, 91*time.Second))
		w.Member("d").Resume()
		w.Member("e").Resume()
		w.until("b to serve", func() bool {
			return w.state("b") == view.Serving && len(w.Member("b").View.Members) == 4
		})
		assert.Zero(w.t, w.Steps()[logevent.VsyncWitnessExpired])
	})
}

func TestOfTwoThatAreExcludedFromOneViewForceGoesToTheOneThatDeliveredMore(t *testing.T) {
	scenario(t, "besteffort", 3, func(w *world) {
		w.found("a b c d e")
		w.Partition(words("e"), words("a b c d"))
		w.expect("d", add(1), 1)
		w.Partition(words("d"), words("a b c"))
		w.awaitMembers("a", "a b c")
		w.mend("c", "d")
		w.mend("c", "e")
		w.until("both to learn", func() bool { return w.state("d") == view.Joining && w.state("e") == view.Joining })
		for _, name := range words("a b c") {
			w.Member(name).Crash()
		}
		w.Heal()
		w.restart("c")
		w.Run(10 * time.Second)
		for _, name := range words("c d e") {
			assert.Regexp(w.t, "FORCE on d(;|$)", w.Member(name).Status.Reason)
		}
		require.ErrorContains(w.t, w.Member("e").Force(), "has a later state")
	})
}

func TestCleanLeavesDoNotStrandAMemberAmongSilentWitnesses(t *testing.T) {
	scenario(t, "atomic", 3, func(w *world) {
		w.found("a b c d e")
		w.Partition(words("d e"), words("a b c"))
		w.awaitMembers("a", "a b c")
		for _, name := range words("b c") {
			w.Member(name).Leave()
			w.Run(time.Second)
		}
		w.restart("b")
		w.restart("c")
		require.True(w.t, w.RunUntil(5*time.Second, func() bool { return w.state("b") == view.Serving }))
	})
}

// withWitnessC leaves a and b in the view, and c outside, where it reaches b alone.
func (w *world) withWitnessC() {
	w.found("a b c")
	w.Partition(words("c"), words("a"))
	w.awaitMembers("a", "a b")
	w.Run(time.Second)
}

func TestALeaverWhoseQuorumRestsOnAWitnessGoes(t *testing.T) {
	scenario(t, "atomic", 3, func(w *world) {
		w.withWitnessC()
		w.Member("a").Pause()
		w.Member("b").Leave()
		require.True(w.t, w.RunUntil(5*time.Second, func() bool { return !w.Member("b").Up() }))
	})
}

func TestAMemberThatMeetsTheForcedGroupDoesNotReviveTheOldOneWithAWitness(t *testing.T) {
	scenario(t, "atomic", 4, func(w *world) {
		w.withWitnessC()
		w.Member("b").Pause()
		w.Run(w.Between(10*time.Second, 15*time.Second))
		require.NoError(w.t, w.Member("a").Force())
		w.Run(w.Between(time.Second, 9*time.Second))
		w.Member("b").Resume()
		w.Run(20 * time.Second)
		w.Heal()
		w.settle("")
	})
}

// The view that b and c decide has b as its only member, and b crashes before c has its state.
func TestForceIsDirectedToTheServerWithTheLatestState(t *testing.T) {
	for _, step := range []string{logevent.VsyncPropose, logevent.VsyncDecided} {
		t.Run(step, func(t *testing.T) {
			scenario(t, "atomic", 3, func(w *world) {
				w.withWitnessC()
				w.expect("a", add(1), 1)
				w.When("b", step, func() {
					w.Throttle("b", "c", 100<<10) // its decision arrives, and not its state
					w.After(time.Duration(w.Rand().IntN(3))*2*time.Millisecond, w.crash("b"))
				})
				w.Member("a").Pause()
				w.Run(3 * time.Second)
				w.Member("a").Resume()
				w.Heal()
				if !w.Settle(time.Minute) {
					assert.Regexp(w.t, "FORCE on a(;|$)", w.Member("a").Status.Reason)
					assert.Regexp(w.t, "FORCE on a(;|$)", w.Member("c").Status.Reason)
					require.ErrorContains(w.t, w.Member("c").Force(), "has a later state")
					require.NoError(w.t, w.Member("a").Force())
					w.settle("")
				}
				w.expect("c", read, 1)
			})
		})
	}
}

// With d and e as witnesses, c and they are a quorum. So a and b must not deliver without c.
func TestACastIsSafeOnlyWithAMajorityOfAllVoters(t *testing.T) {
	scenario(t, "besteffort", 5, func(w *world) {
		w.found("a b c d e")
		w.Member("d").Pause()
		w.Member("e").Pause()
		w.awaitMembers("a", "a b c")
		w.Run(time.Second)
		w.Cut("a", "c")
		write := w.begin("b", add(1))
		w.Run(500 * time.Millisecond)
		assert.False(w.t, finished(write))
	})
}

func TestAViewThatServesIsPreferred(t *testing.T) {
	scenario(t, "atomic", 10, func(w *world) {
		w.found("a b c d")
		w.Partition(words("a"), words("c"))
		w.Run(w.Between(0, time.Duration(w.Rand().IntN(2))*5*time.Second))
		w.Partition(words("a"), words("d"))
		w.Run(15 * time.Second)
		stable := w.Member("b").View
		require.Len(w.t, stable.Members, 3)
		for n, name := range words("b c d") {
			w.expect(name, add(1), int64(n+1))
		}
		w.Run(2 * time.Minute)
		assert.Equal(w.t, stable, w.Member("b").View)
	})
}

// At the start of each view, a takes itself for the coordinator until it hears of the link from e to d.
func TestViewChangesDoNotRestartTheWaitForBrokenLinks(t *testing.T) {
	scenario(t, "atomic", 12, func(w *world) {
		w.found("a b c d e f")
		delay := []time.Duration{0, 30 * time.Millisecond}[w.Rand().IntN(2)]
		eachLink("a b c d e f", func(from, to string) { w.Delay(from, to, delay) })
		w.Cut("e", "d")
		w.Partition(words("a e"), words("b"))
		w.Run(3400 * time.Millisecond)
		w.Partition(words("a"), words("f"))
		w.Run(20 * time.Second)
		require.Len(w.t, w.Member("c").View.Members, 4)
		w.expect("b", add(1), 1)
	})
}

func TestAServerThatKeepsCrashingDoesNotRestartTheWaitForBrokenLinks(t *testing.T) {
	scenario(t, "atomic", 2, func(w *world) {
		w.found("a b c d e")
		w.Partition(words("c"), words("d"))
		for range 5 {
			w.Member("e").Crash()
			w.restart("e")
			w.Run(2500 * time.Millisecond)
		}
		w.awaitMembers("a", "a b c e")
		assert.Less(w.t, w.Now(), 16*time.Second)
	})
}

func TestABrokenLinkDoesNotTakeAViewBelowItsFloor(t *testing.T) {
	scenario(t, "atomic", 3, func(w *world) {
		w.found("a b c d e")
		w.Member("d").Crash()
		w.Member("e").Crash()
		w.settle(": a b c")
		before := w.Member("a").View
		w.Cut("b", "c")
		w.Run(2 * time.Minute)
		assert.Equal(w.t, before, w.Member("a").View)
		w.expect("a", add(1), 1)
		refusal := w.result(w.begin("b", add(1))).Err
		require.ErrorIs(w.t, refusal, register.ErrUnavailable)
		assert.ErrorContains(w.t, refusal, "cannot reach c")
	})
}

// b goes on alone with the joiners c and e, just as its link to e breaks. Only c can then make a view that serves.
func TestAJoinerIsPromotedThoughItsOnlyMemberReachesTooFew(t *testing.T) {
	scenario(t, "atomic", 5, func(w *world) {
		w.found("a b c d e")
		w.Cut("a", "c")
		w.awaitMembers("a", "a b d e")
		w.Partition(words("a"), words("e"))
		w.awaitMembers("a", "a b d")
		w.Run(600 * time.Millisecond)
		w.Cut("b", "e")
		w.Run(400 * time.Millisecond)
		w.Partition(words("b"), words("d"))
		w.Run(30 * time.Second)
		serves := func(m *sim.Member) bool { return m.Status.State == view.Serving }
		require.True(w.t, slices.ContainsFunc(w.Running(), serves))
	})
}
