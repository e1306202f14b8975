package simulated

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/view"
)

func TestAJoinerDiesDuringTheViewChangeThatAdmitsIt(t *testing.T) {
	scenario(t, "atomic", 10, func(w *world) {
		w.found("a b c")
		w.When("a", logevent.VsyncFlush, w.crash("d"))
		d := w.join("d", "b")
		w.until("d to die", func() bool { return !d.Up() })
		w.Run(time.Second)
		w.settle("view 3: a b c")
		w.expect("b", add(1), 1)
	})
}

func TestAMemberRestartsOnItsAddressBeforeAnyoneNoticed(t *testing.T) {
	scenario(t, "atomic", 10, func(w *world) {
		w.found("a b c")
		w.expect("c", add(1), 1)
		old := w.Member("c").ID
		w.Member("c").Crash()
		w.restart("c")
		w.settle("view 4: a b c")
		assert.NotEqual(w.t, old, w.Member("c").ID)
		w.expect("c", add(1), 2)
	})
}

// If the restarted b counted, b and c would be a majority without a's write.
func TestARestartedMemberHasNoVote(t *testing.T) {
	scenario(t, "besteffort", 10, func(w *world) {
		w.found("a b c")
		w.Partition(words("a"), words("c"))
		w.expect("a", add(1), 1)
		w.Partition(words("a"), words("b"))
		w.Member("b").Crash()
		w.restart("b")
		w.Run(time.Minute)
		assert.Equal(w.t, view.Minority, w.state("a"))
		assert.Equal(w.t, view.Joining, w.state("b"))
		assert.Equal(w.t, view.Minority, w.state("c"))
		w.Heal()
		w.settle(": a c b")
		w.expect("b", read, 1)
	})
}

func TestTheCoordinatorDiesAtEachStepAndSoDoesItsSuccessor(t *testing.T) {
	steps := []string{logevent.VsyncPrepare, logevent.VsyncFlush, logevent.VsyncPropose, logevent.VsyncDecided}
	for _, first := range steps {
		for _, second := range steps {
			t.Run(fmt.Sprint(first, " then ", second), func(t *testing.T) {
				scenario(t, "talk", 5, func(w *world) {
					w.found("a b c d e f g")
					stop := w.every(300*time.Microsecond, func() {
						sender := pick(w.Rand(), w.Running()...)
						w.say(sender.Name(), 2, 8)
					})
					w.After(20*time.Millisecond, stop)
					w.When("a", first, w.crash("a"))
					w.When("b", second, w.crash("b"))
					w.After(3*time.Millisecond, w.crash("g"))
					w.until("both to die", func() bool { return !w.Member("b").Up() })
					w.settle(": c d e f")
					stop()
					w.drain()
				})
			})
		}
	}
}

func TestTheSequencerDiesWhenOnlyOneMemberHoldsItsLastBatch(t *testing.T) {
	for _, holderSurvives := range []bool{true, false} {
		t.Run(fmt.Sprint("the holder survives: ", holderSurvives), func(t *testing.T) {
			scenario(t, "besteffort", 10, func(w *world) {
				w.found("a b c d e")
				for _, name := range words("b c d") {
					w.Cut("a", name)
				}
				write := w.begin("c", add(1))
				w.Run(10 * time.Millisecond)
				for name, array := range w.arrays {
					require.Zero(w.t, array.Summary().Applied, "%s delivered what only two of five hold", name)
				}
				w.Member("a").Crash()
				if !holderSurvives {
					w.Member("e").Crash()
				}
				assert.Equal(w.t, register.Result{Value: 1}, w.result(write))
				w.Drain(time.Minute)
				for _, m := range w.Running() {
					w.expect(m.Name(), read, 1)
				}
			})
		})
	}
}

func TestOneLinkFailsAndAStableMajorityServes(t *testing.T) {
	skipIfShort(t, "it simulates many minutes")
	for _, c := range []struct {
		cuts    [][2]string
		members string
	}{
		{[][2]string{{"a", "b"}, {"b", "a"}}, "a c"},
		{[][2]string{{"b", "c"}, {"c", "b"}}, "a b"},
		{[][2]string{{"a", "b"}}, "a c"},
		{[][2]string{{"b", "a"}}, "a c"},
		{[][2]string{{"c", "b"}}, "a b"},
	} {
		t.Run(fmt.Sprint(c.cuts), func(t *testing.T) {
			scenario(t, "atomic", 5, func(w *world) {
				w.found("a b c")
				for _, cut := range c.cuts {
					w.Cut(cut[0], cut[1])
				}
				w.expect("a", add(1), 1)
				w.Run(5 * time.Minute)
				assert.Equal(w.t, "view 2: "+c.members, w.Member("a").View.String())
				w.expect(c.members[2:], add(1), 2)
				w.Heal()
				w.settle("")
			})
		})
	}
}

func TestALeaderThatReachesOnlyOneOfFiveGivesWay(t *testing.T) {
	scenario(t, "atomic", 5, func(w *world) {
		w.found("a b c d e")
		w.Partition(words("a"), words("b d e"))
		w.Member("e").Crash()
		w.awaitMembers("c", "b c d")
		w.expect("c", add(1), 1)
	})
}

func TestAMemberFlaps(t *testing.T) {
	scenario(t, "atomic", 3, func(w *world) {
		w.found("a b c")
		var waits []time.Duration
		for range 8 {
			w.Member("b").Pause()
			w.awaitMembers("a", "a c")
			w.Member("b").Resume()
			resumed := w.Now()
			w.settle(": a c b")
			waits = append(waits, (w.Now() - resumed).Round(time.Second))
		}
		assert.Equal(w.t, "[0s 1s 2s 4s 8s 16s 30s 30s]", fmt.Sprint(waits))
	})
}

func TestAPartitionHealsAfterManyMinutes(t *testing.T) {
	skipIfShort(t, "it simulates many minutes")
	scenario(t, "atomic", 2, func(w *world) {
		w.grow("a b c d e")
		w.Partition(words("a b"), words("c d e"))
		w.expect("d", add(1), 1)
		w.Run(20 * time.Minute)
		assert.Equal(w.t, view.Minority, w.state("a"))
		w.Heal()
		w.settle("")
		w.expect("a", read, 1)
	})
}

func TestWhenNoSideHasAQuorumAllKeepTheirVotes(t *testing.T) {
	scenario(t, "atomic", 10, func(w *world) {
		w.found("a b c")
		w.Partition(words("a"), words("b c"))
		w.Partition(words("b"), words("c"))
		write := w.begin("b", add(1))
		w.Run(time.Minute)
		w.Heal()
		w.Run(10 * time.Second)
		w.settle("")
		assert.Equal(w.t, 1, w.groups())
		if r := w.result(write); r.Err == nil {
			w.expect("c", read, 1)
		} else {
			assert.ErrorIs(w.t, r.Err, register.ErrUnknown)
		}
	})
}

func TestAProcessIsPausedExcludedAndResumed(t *testing.T) {
	for _, name := range words("a c") {
		t.Run(name, func(t *testing.T) {
			scenario(t, "atomic", 10, func(w *world) {
				w.found("a b c")
				w.Member(name).Pause()
				w.expect("b", add(1), 1)
				w.Partition(words(name), words("a b c")) // it is not even told
				stale := w.begin(name, read)
				w.Member(name).Resume()
				require.ErrorIs(w.t, w.result(stale).Err, register.ErrUnavailable)
				w.Heal()
				w.settle("")
				w.expect(name, read, 1)
			})
		})
	}
}

func TestTheLeaderLeavesUnderLoadInOneViewChange(t *testing.T) {
	scenario(t, "talk", 10, func(w *world) {
		w.found("a b c")
		stop := w.every(100*time.Microsecond, func() { w.say("b", 1, 8) })
		w.Member("a").Leave()
		w.Run(50 * time.Millisecond)
		stop()
		w.settle("view 2: b c")
		assert.NoError(w.t, w.Member("a").Err())
		w.drain()
	})
}

func TestAllLeaveAtOnce(t *testing.T) {
	scenario(t, "atomic", 20, func(w *world) {
		w.found("a b c d")
		for _, m := range w.Running() {
			w.After(w.Between(0, 2*time.Millisecond), m.Leave)
		}
		assert.True(w.t, w.RunUntil(time.Second, func() bool { return len(w.Running()) == 0 }))
	})
}

// Only a, which dies, and d, which it drops, hear of view 2. It has a quorum
// in b and c, although view 1 no longer does.
func TestAViewIsLearntFromTheMemberThatItExcludes(t *testing.T) {
	scenario(t, "atomic", 10, func(w *world) {
		w.found("a b c d")
		w.When("a", logevent.VsyncDecided, func() {
			w.Partition(words("a"), words("b c"))
			w.Member("d").Resume()
			w.After(10*time.Millisecond, w.crash("a"))
		})
		w.Member("d").Pause()
		w.until("a to die", func() bool { return !w.Member("a").Up() })
		w.settle(": b c d")
	})
}

func TestThirtyTwoJoinAtOnce(t *testing.T) {
	scenario(t, "atomic", 1, func(w *world) {
		w.grow("a")
		for i := range 31 {
			w.Start(sim.Command{Name: fmt.Sprint("m", i), Seeds: words("a")})
		}
		w.settle("")
		w.expect("m30", add(1), 1)
	})
}

func TestALeaversLastBroadcastSurvivesAnotherViewChange(t *testing.T) {
	scenario(t, "talk", 20, func(w *world) {
		w.grow("a b c d")
		w.When("a", logevent.VsyncPrepare, func() {
			w.say("b", 1, 8)
			w.Member("b").Leave()
		})
		w.Member("d").Crash()
		w.until("b to leave", func() bool { return !w.Member("b").Up() })
		w.settle(": a c")
		assert.Equal(w.t, 1, w.talkers["c"].delivered)
	})
}
