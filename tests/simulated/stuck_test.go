package simulated

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// A stuckApplication acts as package group does while it has messages that nobody receives. It gives
// no snapshot. After an exclusion a Replica goes on holding. A Group joins again, holds there, and never
// catches up. Unlike that package it repeats its hold in each view, which counts as progress. So where views
// change often, use world.hold instead.
type stuckApplication struct {
	isStuck   *bool
	isReplica bool
}

func (stuckApplication) Spec() stack.Spec { return stack.Spec{Name: "stuck", Local: true} }

func (a stuckApplication) Attach(p *stack.Port) error {
	stack.OnUp(p, func(e view.Excluded) {
		stack.Up(p, e)
		stack.Down(p, layers.Hold{On: *a.isStuck && a.isReplica})
	})
	stack.OnUp(p, func(e view.Installed) {
		stack.Up(p, e)
		stack.Down(p, layers.Hold{On: *a.isStuck})
	})
	stack.OnDown(p, func(e totalorder.Snapshot) {
		if !*a.isStuck {
			stack.Down(p, e)
		}
	})
	stack.OnDown(p, func(e view.CaughtUp) {
		if !*a.isStuck {
			stack.Down(p, e)
		}
	})
	return nil
}

// foundWithStuckA founds a group. It returns a function that has a's application get stuck,
// in this and any later incarnation, or go on again.
func (w *world) foundWithStuckA(names string, isReplica bool) (setStuck func(bool)) {
	isStuck := map[string]*bool{}
	for _, name := range words(names) {
		isStuck[name] = new(bool)
	}
	w.extra = func(name string) []stack.Layer { return []stack.Layer{stuckApplication{isStuck[name], isReplica}} }
	w.found(names)
	w.Run(2 * time.Second)
	return func(on bool) {
		*isStuck["a"] = on
		w.hold("a", on)
	}
}

// The stuck member does not reach the third server, so by its own count the rest are no quorum.
func TestAStuckOldestMemberMakesWayForAMajorityThatItDoesNotReach(t *testing.T) {
	cases := []struct{ thirdRestarts, isReplica bool }{{false, false}, {false, true}, {true, false}, {true, true}}
	for _, c := range cases {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			scenario(t, "talk", 8, func(w *world) {
				setStuck := w.foundWithStuckA("a b c", c.isReplica)
				if c.thirdRestarts {
					w.Member("c").Crash()
				}
				w.Partition(words("a"), words("c"))
				w.awaitMembers("b", "a b")

				setStuck(true)
				if c.thirdRestarts {
					w.restart("c")
				}
				stop := w.every(100*time.Millisecond, func() { w.say("b", 1, 64<<10) })
				w.awaitMembers("c", "b c")
				stop()
				w.awaitDeliveryAt("b")
			})
		})
	}
}

// Without a, the state would be on b alone, and b's failure would need FORCE.
func TestAStuckMemberIsKeptIfNoOtherServerCouldTakeItsPlace(t *testing.T) {
	scenario(t, "talk", 8, func(w *world) {
		setStuck := w.foundWithStuckA("a b c", true)
		w.Member("c").Pause()
		w.awaitMembers("b", "a b")
		before := w.Member("b").View.Number

		setStuck(true)
		stop := w.every(100*time.Millisecond, func() { w.say("b", 1, 64<<10) })
		w.Run(15 * time.Second)
		stop()
		assert.Equal(w.t, before, w.Member("b").View.Number)

		w.Member("b").Pause()
		setStuck(false)
		w.Member("c").Resume()
		w.awaitMembers("c", "a c")
		assert.Equal(w.t, view.Serving, w.state("c"))
	})
}

// The third server could not join, since it does not hear the member that hears it.
func TestAStuckMemberIsKeptIfTheOutsiderIsHeardOneWayOnly(t *testing.T) {
	scenario(t, "talk", 8, func(w *world) {
		setStuck := w.foundWithStuckA("a b c", true)
		w.Partition(words("a"), words("c"))
		w.awaitMembers("b", "a b")
		w.Run(5 * time.Second)
		w.Cut("b", "c")
		w.Run(5 * time.Second)
		before := w.Member("b").View.Number

		setStuck(true)
		stop := w.every(100*time.Millisecond, func() { w.say("b", 1, 64<<10) })
		w.Run(20 * time.Second)
		stop()
		assert.Equal(w.t, before, w.Member("b").View.Number)
		setStuck(false)
		w.awaitDeliveryAt("b")
	})
}

func TestAStuckDonorMakesWayForItsJoiner(t *testing.T) {
	scenario(t, "talk", 8, func(w *world) {
		setStuck := w.foundWithStuckA("a b c", true)
		w.Member("c").Crash()
		w.awaitMembers("b", "a b")
		setStuck(true)
		stop := w.every(100*time.Millisecond, func() { w.say("b", 1, 64<<10) })
		w.Run(2 * time.Second)
		w.restart("c")
		w.awaitMembers("c", "b c")
		stop()
		w.awaitDeliveryAt("b")
	})
}

func TestAStuckDonorMakesWayInAViewBelowItsFloor(t *testing.T) {
	scenario(t, "talk", 8, func(w *world) {
		setStuck := w.foundWithStuckA("a b c d e", true)
		w.Member("d").Crash()
		w.Member("e").Crash()
		w.awaitMembers("b", "a b c")
		setStuck(true)
		w.every(100*time.Millisecond, func() { w.say("b", 1, 64<<10) })
		w.Run(3 * time.Second)
		w.Member("c").Crash()
		w.awaitMembers("b", "a b")
		for _, name := range words("c d e") {
			w.restart(name)
		}
		w.until("four members", func() bool { return len(w.Member("b").View.Members) == 4 })
		w.awaitDeliveryAt("b")
	})
}

// The donor holds no sender back, so it does not count as stuck.
func TestAJoinerAsksAnotherDonorIfTheFirstGivesNoSnapshot(t *testing.T) {
	for _, size := range []int{8, 512 << 10} {
		t.Run(fmt.Sprint("beside writes of ", size, " bytes"), func(t *testing.T) {
			scenario(t, "talk", 2, func(w *world) {
				hung := "a"
				w.extra = func(name string) []stack.Layer { return []stack.Layer{snapshotWithholder{name, &hung}} }
				w.found("a b c")
				w.Member("c").Crash()
				w.Run(2 * time.Second)
				w.restart("c")
				w.every(250*time.Millisecond, func() { w.say("b", 1, size) })
				w.settle(": a b c")

				w.Member("a").Leave()
				w.Run(time.Second)
				assert.False(w.t, w.Member("a").Up(), "it still waits for its donation")
			})
		})
	}
}

// The leaver waits for its last broadcasts, so the stuck member is dropped before anyone knows of the leave.
func TestAMemberThatLeavesBesideAStuckOnePassesTheStateOn(t *testing.T) {
	scenario(t, "talk", 8, func(w *world) {
		setStuck := w.foundWithStuckA("a b c", true)
		w.Partition(words("a"), words("c"))
		w.awaitMembers("b", "a b")
		setStuck(true)
		stop := w.every(100*time.Millisecond, func() { w.say("b", 2, 64<<10) })
		w.Run(5 * time.Second)
		stop()
		w.Member("b").Leave()
		w.until("b to leave", func() bool { return !w.Member("b").Up() })

		setStuck(false)
		w.mend("a", "c")
		w.settle(": c a")
	})
}

func (w *world) keepCrashingE(period time.Duration) {
	w.every(period, func() {
		w.Member("e").Crash()
		w.After(period/2, func() { w.restart("e") })
	})
}

// No view lasts as long as the grace period of a stuck member.
func TestAStuckLeaderIsDroppedBesideAServerThatKeepsCrashing(t *testing.T) {
	for _, period := range []time.Duration{800 * time.Millisecond, 1500 * time.Millisecond} {
		t.Run(period.String(), func(t *testing.T) {
			scenario(t, "talk", 3, func(w *world) {
				w.found("a b c d e")
				w.Run(2 * time.Second)
				w.hold("a", true)
				w.Run(time.Millisecond)
				w.every(100*time.Millisecond, func() { w.say("b", 1, 8) })
				w.keepCrashingE(period)
				before := w.talkers["b"].delivered
				hasDelivered := func() bool { return w.talkers["b"].delivered > before }
				assert.True(w.t, w.RunUntil(15*time.Second, hasDelivered), "%v", w.Member("b").View)
			})
		})
	}
}

func TestTheLastMemberLeavesBesideAStuckServerThatKeepsRejoining(t *testing.T) {
	scenario(t, "talk", 3, func(w *world) {
		setStuck := w.foundWithStuckA("a b c", false)
		setStuck(true)
		stop := w.every(100*time.Millisecond, func() { w.say("b", 1, 8) })
		w.until("a to be dropped", func() bool { return w.Member("b").View.Leader().Name == "b" })
		stop()
		w.Run(time.Second)
		w.Member("c").Leave()
		w.until("c to leave", func() bool { return !w.Member("c").Up() })

		w.Member("b").Leave()
		hasLeft := func() bool { return !w.Member("b").Up() }
		assert.True(w.t, w.RunUntil(30*time.Second, hasLeft), "%v", w.Member("b").View)
	})
}

// The healthy majority needs c, which the stuck leader keeps outside.
func TestAStuckLeaderMakesWayForAnOutsiderBesideAServerThatKeepsCrashing(t *testing.T) {
	scenario(t, "talk", 3, func(w *world) {
		w.found("a b c d e")
		w.Partition(words("a"), words("c"))
		w.awaitMembers("b", "a b d e")
		w.Run(2 * time.Second)
		w.hold("a", true)
		w.Run(time.Millisecond)
		w.every(100*time.Millisecond, func() { w.say("b", 1, 8) })
		w.keepCrashingE(800 * time.Millisecond)
		before := w.talkers["b"].delivered
		hasDelivered := func() bool { return w.talkers["b"].delivered > before }
		assert.True(w.t, w.RunUntil(30*time.Second, hasDelivered), "%v", w.Member("b").View)
	})
}

// The view change that is to drop the stuck member finds that the group cannot do without it after all.
func TestAStuckMemberThatHasToBeKeptCausesNoFurtherViewChanges(t *testing.T) {
	faults := map[string]func(*world){
		"one crashes": func(w *world) { w.Member("b").Crash() },
		"two leave": func(w *world) {
			w.Member("b").Leave()
			w.Member("c").Leave()
		},
	}
	for name, fault := range faults {
		t.Run(name, func(t *testing.T) {
			scenario(t, "talk", 3, func(w *world) {
				w.found("a b c")
				w.Run(2 * time.Second)
				w.hold("a", true)
				w.Run(time.Millisecond)
				w.say("a", 1, 64<<10)
				w.When("a", logevent.VsyncPrepare, func() { fault(w) })
				w.Run(15 * time.Second)
				assert.LessOrEqual(w.t, w.Member("a").View.Number, uint64(4))
			})
		})
	}
}

// Each view change has the senders submit their batches again.
func TestALeaderThatHoldsTheSendersKeepsNoCastsOfEarlierViews(t *testing.T) {
	scenario(t, "talk", 1, func(w *world) {
		w.found("a b c d e")
		w.Run(2 * time.Second)
		w.hold("a", true)
		w.Run(time.Millisecond)
		w.every(100*time.Millisecond, func() {
			for _, name := range words("a b c d") {
				w.say(name, 4, 512<<10)
			}
		})
		w.keepCrashingE(800 * time.Millisecond)
		w.Run(9 * time.Second)
		assert.NoError(w.t, w.Member("a").Err())
	})
}

func TestTheLastMemberLeavesBesideAStuckJoinerWithoutExpect(t *testing.T) {
	scenario(t, "talk", 2, func(w *world) {
		isStuck := map[string]*bool{"a": new(false), "b": new(true)}
		w.extra = func(name string) []stack.Layer { return []stack.Layer{stuckApplication{isStuck[name], false}} }
		w.grow("a")
		w.join("b", "a")
		w.until("b to be admitted", func() bool { return len(w.Member("a").View.Joiners) == 1 })
		w.Run(5 * time.Second)
		w.Member("a").Leave()
		hasLeft := func() bool { return !w.Member("a").Up() }
		assert.True(w.t, w.RunUntil(20*time.Second, hasLeft), "%v", w.Member("a").View)
	})
}
