package simulated

import (
	"flag"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/fragment"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const (
	// largeSize is more than the windows of the layers below hold together.
	largeSize = 16 << 20
	// largeRate, in bytes a second, makes a message of largeSize outlast a view change.
	largeRate = 4 << 20
)

// A largeWorld is the servers a, b and c on throttled links, for a scenario with large messages.
type largeWorld struct {
	*sim.Group
	t    *testing.T
	load *largeLoad
	rate int

	leader, sender, receiver string
}

// onLargeStacks plays a scenario on each stack. In the end, the group must settle, and all who run
// must have what they have sent each other.
func onLargeStacks(t *testing.T, stacks []largeStack, play func(w *largeWorld)) {
	t.Helper()
	for _, below := range stacks {
		t.Run(string(below), func(t *testing.T) {
			eachSeed(t, 1, func(t *testing.T, cfg sim.Config) {
				w := newLargeWorld(t, cfg, below)
				play(w)
				w.Heal()
				w.until("the group settles", w.Settled)
				lag := w.load.finish()
				require.NoError(t, w.Check())
				require.NoError(t, lag)
			})
		})
	}
}

func newLargeWorld(t *testing.T, cfg sim.Config, below largeStack) *largeWorld {
	w := &largeWorld{t: t, load: &largeLoad{below: below}}
	w.Group = sim.NewGroup(cfg, w.load.declare)
	w.load.start(w.Group)
	w.StartAll("a", "b", "c")
	w.until("the group is founded", w.Settled)
	members := w.Member("a").View.Members
	w.leader = members[0].Name
	w.sender = members[1].Name
	w.receiver = members[2].Name
	w.setRate(largeRate)
	return w
}

// setRate throttles the links between the running processes, and those of later joiners.
func (w *largeWorld) setRate(rate int) {
	w.rate = rate
	for _, from := range w.Running() {
		for _, to := range w.Running() {
			w.Throttle(from.Name(), to.Name(), rate)
		}
	}
}

func (w *largeWorld) app(name string) *largeApp { return w.load.apps[w.Member(name)] }

func (w *largeWorld) until(what string, ok func() bool) {
	w.t.Helper()
	reached := w.RunUntil(5*time.Minute, func() bool { return w.Sim.Check() != nil || ok() })
	require.NoError(w.t, w.Sim.Check())
	require.True(w.t, reached, "waiting until %s", what)
}

// buffer returns the size of one of a process's buffers in the fragment layer.
func (w *largeWorld) buffer(name, buffer string) int {
	w.t.Helper()
	for _, layer := range w.Member(name).Report() {
		i := slices.IndexFunc(layer.Buffers, func(b stack.BufferReport) bool { return b.Name == buffer })
		if layer.Name == "fragment" && i >= 0 {
			return layer.Buffers[i].Size
		}
	}
	require.FailNow(w.t, "no such buffer", buffer)
	return 0
}

// arrived returns how much a process has of an incomplete message to the group.
func (w *largeWorld) arrived(name string) int {
	if w.load.below.isOrdered() {
		return w.buffer(name, "bytes of one of the incomplete broadcasts")
	}
	return w.buffer(name, "bytes of one of the incomplete casts")
}

func (w *largeWorld) arrivedOfSend(name string) int {
	return w.buffer(name, "bytes of one of the incomplete sends")
}

// begin has the sender send a small, a large and a small message to the group, with the serials 0
// to 2. It returns when a part of the large one has arrived.
func (w *largeWorld) begin() {
	for _, size := range []int{10, largeSize, 10} {
		w.app(w.sender).multicast(size)
	}
	w.until("a part has arrived", func() bool { return w.arrived(w.receiver) >= 3<<20 })
}

func (w *largeWorld) awaitDeliveries(name string, serials ...uint64) {
	w.t.Helper()
	w.until(name+" has delivered", func() bool { return len(w.app(name).delivered) >= len(serials) })
	require.Equal(w.t, serials, w.app(name).delivered, name)
}

func (w *largeWorld) isolate(name string) {
	others := slices.DeleteFunc(words("a b c"), func(other string) bool { return other == name })
	w.Partition([]string{name}, others)
	w.until(name+" is out of the view", func() bool {
		return len(w.Member(others[0]).View.Members) == 2 && len(w.Member(others[1]).View.Members) == 2
	})
}

func (w *largeWorld) join() {
	w.Start(sim.Command{Name: "d", Seeds: words("a b c")})
	w.setRate(w.rate)
	w.until("d is in the view", func() bool { return w.Member("d").View.Number != 0 })
}

func TestALargeMessageIsDroppedWholeWithItsSender(t *testing.T) {
	faults := map[string]func(w *largeWorld){
		"crash":   func(w *largeWorld) { w.Member(w.sender).Crash() },
		"cut off": func(w *largeWorld) { w.isolate(w.sender) },
	}
	for name, fault := range faults {
		t.Run(name, func(t *testing.T) {
			onLargeStacks(t, largeStacks, func(w *largeWorld) {
				w.begin()
				fault(w)
				w.Heal()
				w.until("the group settles", w.Settled)
				for _, m := range w.Running() {
					assert.Equal(w.t, []uint64{0}, w.app(m.Name()).delivered)
					assert.Zero(w.t, w.arrived(m.Name()))
					assert.False(w.t, w.app(m.Name()).congested)
				}
			})
		})
	}
}

func TestALargeMessageOutlastsAnotherMember(t *testing.T) {
	faults := map[string]func(w *largeWorld){
		"the leader crashes":    func(w *largeWorld) { w.Member(w.leader).Crash() },
		"the leader is cut off": func(w *largeWorld) { w.isolate(w.leader) },
		"a receiver crashes":    func(w *largeWorld) { w.Member(w.receiver).Crash() },
		"a receiver is cut off": func(w *largeWorld) { w.isolate(w.receiver) },
	}
	for name, fault := range faults {
		t.Run(name, func(t *testing.T) {
			onLargeStacks(t, largeStacks, func(w *largeWorld) {
				w.begin()
				fault(w)
				w.awaitDeliveries(w.sender, 0, 1, 2)
				w.until("the other survivor has delivered", func() bool {
					return len(w.app(w.leader).delivered) == 3 || len(w.app(w.receiver).delivered) == 3
				})
			})
		})
	}
}

func TestAJoinerDeliversALargeMessageThatBeganWithoutIt(t *testing.T) {
	onLargeStacks(t, largeStacks, func(w *largeWorld) {
		w.begin()
		w.join()
		require.Len(w.t, w.app(w.sender).delivered, 1, "the message is still under way")
		if w.load.below.isOrdered() {
			w.awaitDeliveries("d", 0, 1, 2)
		} else {
			w.awaitDeliveries("d", 1, 2)
		}
	})
}

// The donor delivers the end of the message while it holds the snapshot back. The joiner sees the view
// without the sender before it replays that end.
func TestAJoinerCompletesTheLargeMessageOfASenderThatHasLeft(t *testing.T) {
	onLargeStacks(t, []largeStack{largeTotal}, func(w *largeWorld) {
		w.begin()
		w.load.snapshotDelay = 2 * time.Second
		w.join()
		w.until("the snapshot is held back", func() bool { return w.app(w.leader).snapshots.Len() > 0 })
		require.Len(w.t, w.app(w.leader).delivered, 1, "the message is still under way")
		w.Heal()
		w.Member(w.sender).Leave()
		w.until("d has a view without the sender", func() bool {
			return !w.Member("d").View.Has(w.Member(w.sender).ID)
		})
		require.Zero(w.t, w.app("d").restores)
		w.awaitDeliveries("d", 0, 1, 2)
	})
}

func TestAnExcludedMemberResumesInTheMiddleOfALargeMessage(t *testing.T) {
	onLargeStacks(t, []largeStack{largeTotal}, func(w *largeWorld) {
		w.begin()
		w.isolate(w.receiver)
		w.Heal()
		w.awaitDeliveries(w.receiver, 0, 1, 2)
		w.until("it has resumed", func() bool { return w.app(w.receiver).resumes == 1 })
		assert.Zero(w.t, w.app(w.receiver).restores)
	})
}

// The member is admitted again to a view without the sender, and only then fetches the message's end.
func TestAnExcludedMemberCompletesTheLargeMessageOfASenderThatHasLeft(t *testing.T) {
	onLargeStacks(t, []largeStack{largeTotal}, func(w *largeWorld) {
		w.join()
		w.until("d is a member", w.Settled)
		w.app(w.sender).multicast(largeSize)
		w.until("a part has arrived", func() bool { return w.arrived(w.receiver) > 0 })
		w.Partition([]string{w.receiver}, []string{w.leader, w.sender, "d"})
		w.until("it is out of the view", func() bool { return len(w.Member(w.sender).View.Members) == 3 })
		w.Member(w.sender).Leave()
		w.until("the sender has left", func() bool { return !w.Member(w.sender).Up() })
		w.Heal()
		w.awaitDeliveries(w.receiver, 0)
		assert.Zero(w.t, w.app(w.receiver).restores)
	})
}

func TestAJoinerThatKeepsReturningDoesNotStarveALargeCast(t *testing.T) {
	onLargeStacks(t, []largeStack{largeFIFO, largeCausal}, func(w *largeWorld) {
		w.begin()
		visits := 0
		for len(w.app(w.sender).delivered) < 3 {
			visits++
			require.Less(w.t, visits, 20)
			w.join()
			w.Member("d").Crash()
			w.until("d is out of the view", w.Settled)
			w.Run(time.Second) // a quarter of what the message takes
		}
		assert.Greater(w.t, visits, 1)
	})
}

func TestALargeCastForOneViewEndsWithThatView(t *testing.T) {
	onLargeStacks(t, []largeStack{largeFIFO, largeCausal}, func(w *largeWorld) {
		sender := w.app(w.sender)
		number := sender.member.View.Number
		castWithin := func(within uint64, size int) {
			stack.Down(sender.port, layers.Cast{Msg: sender.newParcel(0, size), Within: within})
		}
		castWithin(number+7, 2<<20)
		castWithin(number, 2<<20)
		castWithin(number, largeSize)
		castWithin(number, 10)
		castWithin(0, 10)
		w.until("a part has arrived", func() bool { return w.arrived(w.receiver) >= 3<<20 })
		w.Member(w.leader).Crash()
		w.awaitDeliveries(w.receiver, 1, 4)
		assert.Zero(w.t, w.arrived(w.receiver))
	})
}

func TestAnAnswerDoesNotOvertakeALargeQuestion(t *testing.T) {
	onLargeStacks(t, []largeStack{largeCausal}, func(w *largeWorld) {
		w.Delay(w.sender, w.receiver, 300*time.Millisecond)
		w.app(w.sender).multicast(2 << 20)
		w.awaitDeliveries(w.leader, 0)
		w.app(w.leader).multicast(10)
		w.awaitDeliveries(w.receiver, 0, 1)
	})
}

func TestAllServersRestartFromASnapshotInTheMiddleOfALargeMessage(t *testing.T) {
	onLargeStacks(t, []largeStack{largeDurable}, func(w *largeWorld) {
		const size = 3 << 20 // a snapshot is taken after 2 MiB, and the rest stays in the log
		w.app(w.sender).multicast(size)
		w.until("all have stored a snapshot", func() bool { return w.Steps()[logevent.RaftSnapshotStored] == 6 })
		for _, m := range w.Running() {
			w.awaitDeliveries(m.Name(), 0)
		}
		for _, m := range w.Running() {
			m.Crash()
		}
		w.StartAll("a", "b", "c")
		for _, m := range w.Running() {
			w.until("the snapshot is restored", func() bool { return w.app(m.Name()).restores == 1 })
			assert.Empty(w.t, w.app(m.Name()).restoring, "the snapshot is from before the delivery")
		}
		for _, m := range w.Running() {
			w.awaitDeliveries(m.Name(), 0)
		}
	})
}

func TestARestartOfAllServersDropsAnIncompleteMessage(t *testing.T) {
	onLargeStacks(t, []largeStack{largeDurable}, func(w *largeWorld) {
		w.begin()
		w.until("several snapshots are stored", func() bool { return w.arrived(w.receiver) >= 6<<20 })
		for _, m := range w.Running() {
			m.Crash()
		}
		w.StartAll("a", "b", "c")
		w.until("the group settles", w.Settled)
		for _, m := range w.Running() {
			w.awaitDeliveries(m.Name(), 0)
			assert.Zero(w.t, w.arrived(m.Name()))
		}
	})
}

func TestLargeMessagesOnThinLinksChangeNoView(t *testing.T) {
	onLargeStacks(t, largeStacks, func(w *largeWorld) {
		w.setRate(256 << 10)
		before := w.Member("a").View.Number
		w.app(w.sender).multicast(8 << 20)
		w.app(w.sender).send(w.Member(w.receiver).ID, 8<<20)
		w.until("both have arrived", func() bool {
			for _, m := range w.Running() {
				require.Equal(w.t, view.Serving, m.Status.State)
			}
			return len(w.app(w.receiver).delivered) == 1 && len(w.app(w.receiver).received) == 1
		})
		assert.Equal(w.t, before, w.Member("a").View.Number)
	})
}

func TestAllMembersSendLargeMessagesAtOnce(t *testing.T) {
	onLargeStacks(t, largeStacks, func(w *largeWorld) {
		for _, size := range []int{3 << 20, 0, layers.MaxPayload - 1, layers.MaxPayload, 2<<20 - 1, 1} {
			for _, from := range w.Running() {
				w.app(from.Name()).multicast(size)
				for _, to := range w.Running() {
					w.app(from.Name()).send(to.ID, size)
				}
			}
		}
		w.until("all has arrived", func() bool { return w.load.lag() == nil })
	})
}

func TestAViewChangeDoesNotWaitForALargeSend(t *testing.T) {
	onLargeStacks(t, largeStacks, func(w *largeWorld) {
		w.app(w.sender).send(w.Member(w.leader).ID, largeSize)
		w.until("a part has arrived", func() bool { return w.arrivedOfSend(w.leader) > 0 })
		w.Member(w.receiver).Crash()
		w.until("the view has changed", w.Settled)
		assert.Empty(w.t, w.app(w.leader).received)
	})
}

func TestAPeerThatLeavesFreesItsLargeSends(t *testing.T) {
	onLargeStacks(t, largeStacks, func(w *largeWorld) {
		for range 3 {
			w.app(w.sender).send(w.Member(w.receiver).ID, fragment.MaxMessage)
		}
		w.app(w.receiver).send(w.Member(w.sender).ID, largeSize)
		w.until("a part has arrived", func() bool { return w.arrivedOfSend(w.sender) > 0 })
		w.Member(w.receiver).Crash()
		w.until("the view has changed", w.Settled)
		assert.Zero(w.t, w.arrivedOfSend(w.sender))
		assert.Zero(w.t, w.buffer(w.sender, "bytes of sends waiting for one peer"))
	})
}

func TestACleanLeaveWaitsForLargeMessages(t *testing.T) {
	t.Run("to the group", func(t *testing.T) {
		onLargeStacks(t, largeStacks, func(w *largeWorld) {
			w.begin()
			w.Member(w.sender).Leave()
			w.awaitDeliveries(w.receiver, 0, 1, 2)
		})
	})
	t.Run("to one peer", func(t *testing.T) {
		onLargeStacks(t, largeStacks, func(w *largeWorld) {
			w.app(w.sender).send(w.Member(w.receiver).ID, 4<<20)
			w.Member(w.sender).Leave()
			w.until("it has arrived", func() bool { return len(w.app(w.receiver).received) == 1 })
		})
	})
	t.Run("unless it is cut off", func(t *testing.T) {
		onLargeStacks(t, largeStacks, func(w *largeWorld) {
			w.begin()
			w.Member(w.sender).Leave()
			w.isolate(w.sender)
			w.until("it has stopped", func() bool { return !w.Member(w.sender).Up() })
		})
	})
}

var largest = flag.Bool("largest", false, "run the scenario with three messages of 64 MiB")

// Together the messages are larger than a joiner's queue, and than Raft's log, may grow.
func TestAServerJoinsAmidTheLargestMessages(t *testing.T) {
	if !*largest {
		t.Skip("it moves gigabytes, so it runs only with -largest")
	}
	onLargeStacks(t, []largeStack{largeTotal, largeDurable}, func(w *largeWorld) {
		w.setRate(100 << 20)
		for _, m := range w.Running() {
			w.app(m.Name()).multicast(fragment.MaxMessage)
		}
		w.until("a part has arrived", func() bool { return w.arrived(w.receiver) >= 24<<20 })
		w.join()
		w.until("d has delivered", func() bool { return len(w.app("d").delivered) == 3 })
		assert.Zero(w.t, w.Steps()[logevent.VsyncExcluded])
	})
}
