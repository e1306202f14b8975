package simulated

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A leader could otherwise crash, forget the term, and lead it again with other entries.
func TestNobodyLeadsATermThatItHasNotStored(t *testing.T) {
	durably(t, "besteffort", "a b c", 30, func(w *world) {
		leader, rest := w.leader()
		w.Disk(rest[0]).Stall(true) // it is the first to stand
		elections := w.Steps()[logevent.RaftElected]
		w.WhenAny(logevent.RaftElected, func(m *sim.Member) {
			assert.NotEqual(w.t, rest[0], m.Name(), "elected with nothing stored")
		})
		w.Member(leader).Crash()
		w.Run(2 * time.Millisecond)
		w.restart(leader)
		w.expect(rest[1], add(1), 1)
		assert.Equal(w.t, elections+1, w.Steps()[logevent.RaftElected], "only the first winner has been looked at")
	})
}

func TestAnElectionEndsOnDisksThatTakeSeconds(t *testing.T) {
	durably(t, "besteffort", "a b c", 5, func(w *world) {
		leader, rest := w.leader()
		w.Disk(rest[0]).Slow(3 * time.Second)
		w.Disk(rest[1]).Slow(3 * time.Second)
		before := w.Steps()[logevent.RaftElected]
		w.Member(leader).Crash()
		w.until("a leader", func() bool { return w.Steps()[logevent.RaftElected] > before })
	})
}

func TestALeaderWhoseDiskStallsBeforeAnyoneIsAMemberGivesWay(t *testing.T) {
	durably(t, "besteffort", "a b c", 5, func(w *world) {
		for _, m := range w.Running() {
			m.Leave()
		}
		w.Run(10 * time.Second)
		w.WhenAny(logevent.RaftElected, func(m *sim.Member) { w.Disk(m.Name()).Stall(true) })
		for _, name := range words("a b c") {
			w.restart(name)
		}
		w.until("another to serve", func() bool { return w.state("a") == view.Serving || w.state("b") == view.Serving })
	})
}

// A holder is a layer that holds the senders back in every view, while its flag is set.
type holder struct{ on *bool }

func (holder) Spec() stack.Spec { return stack.Spec{Name: "holder", Local: true} }

func (h holder) Attach(p *stack.Port) error {
	stack.OnUp(p, func(e view.Installed) {
		stack.Up(p, e)
		stack.Down(p, layers.Hold{On: *h.on})
	})
	return nil
}

// Each case keeps a server outside the view for longer than a log may grow.
func TestAServerThatStaysOutOfTheViewNeitherStopsTheGroupNorGrowsItsLog(t *testing.T) {
	skipIfShort(t, "it fills Raft's log")
	for _, cause := range []string{
		"it does not hear the leader",
		"it does not reach a member",
		"it leads and takes nothing in",
	} {
		t.Run(cause, func(t *testing.T) {
			durably(t, "talk", "", 1, func(w *world) {
				holds := map[string]*bool{"a": new(bool), "b": new(bool), "c": new(bool)}
				w.extra = func(name string) []stack.Layer { return []stack.Layer{holder{holds[name]}} }
				w.StartAll("a", "b", "c")
				w.settle("")
				w.Run(time.Second)
				leader, rest := w.leader()
				switch cause {
				case "it does not hear the leader":
					w.Cut(leader, rest[1])
				case "it does not reach a member":
					w.Partition(rest[:1], rest[1:])
				default:
					*holds[leader] = true
					w.hold(leader, true)
				}
				w.Run(15 * time.Second)
				w.flood(rest[0], 170)
				w.Run(5 * time.Second)
				for _, name := range words("a b c") {
					require.Less(w.t, w.Disk(name).Size(), 140<<20, name)
				}
				w.Heal()
				*holds[leader] = false
				w.hold(leader, false)
				w.settle("")
				w.drain()
			})
		})
	}
}

func TestAVoterWhoseDiskHasGoneBackToADiscardedTailDoesNotCommitIt(t *testing.T) {
	durably(t, "besteffort", "a b c", 3, func(w *world) {
		old, rest := w.leader()
		w.Partition([]string{old}, rest)
		for range 12 {
			w.begin(old, add(1000))
			w.Run(2 * time.Millisecond)
		}
		w.Member(old).Crash()
		w.Disk("old").CopyFrom(w.Disk(old))
		w.expect(rest[0], add(1), 1)
		w.Heal()
		for range 2 {
			w.Disk(old).CopyFrom(w.Disk("old"))
			w.restart(old)
			require.True(w.t, w.Settle(5*time.Second))
			w.Run(time.Second)
		}
		w.expect(old, read, 1)
	})
}

func TestALeaverThatNeedsASnapshotGoes(t *testing.T) {
	durably(t, "besteffort", "a b c", 5, func(w *world) {
		leader, rest := w.leader()
		w.Cut(leader, rest[1])
		for range 100 { // past a snapshot, before anyone suspects it
			require.NoError(w.t, w.result(w.begin(rest[0], add(1))).Err)
		}
		w.Member(leader).Crash()
		w.Member(rest[1]).Leave()
		w.until("it to go", func() bool { return !w.Member(rest[1]).Up() })
	})
}
