package simulated

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

const fetched = logevent.SequencerTailFetched

// missWrites has a member excluded while another writes at the given pace, and lets it come back.
func (w *world) missWrites(name, writer string, bytesASecond int) {
	stop := w.every(10*time.Millisecond, func() { w.say(writer, 1, bytesASecond/100) })
	w.Run(2 * time.Second)
	w.Member(name).Pause()
	w.Partition([]string{name}, words("a b c"))
	w.Run(3 * time.Second)
	w.Heal()
	w.Member(name).Resume()
	w.until("the exclusion", func() bool { return w.Steps()[logevent.VsyncExcluded] > 0 })
	w.settle(" " + name)
	stop()
	w.drain()
}

func TestAnExcludedMemberFetchesOnlyWhatItHasMissed(t *testing.T) {
	for _, names := range []string{"a b c", "a b c d e"} {
		for _, victim := range words("a c") {
			t.Run(victim+" of "+names, func(t *testing.T) {
				scenario(t, "talk", 2, func(w *world) {
					w.found(names)
					w.missWrites(victim, "b", 8<<20)
					assert.Zero(w.t, w.talkers[victim].restores)
					assert.Equal(w.t, w.talkers["b"].delivered, w.talkers[victim].delivered)
				})
			})
		}
	}
}

func TestAMemberThatHasMissedMoreThanTheTailCopiesTheState(t *testing.T) {
	skipIfShort(t, "it moves tens of MiB")
	scenario(t, "talk", 1, func(w *world) {
		w.found("a b c")
		w.missWrites("c", "b", 50<<20)
		assert.Equal(w.t, 1, w.talkers["c"].restores)
		assert.Zero(w.t, w.Steps()[fetched])
	})
}

func TestAnEarlierAbsenteeDoesNotCostALaterOneItsTail(t *testing.T) {
	skipIfShort(t, "it moves tens of MiB")
	scenario(t, "talk", 1, func(w *world) {
		w.found("a b c d e")
		write := func(mib int) {
			for range 2 * mib {
				w.say("b", 1, 512<<10)
				w.Run(30 * time.Millisecond)
			}
		}
		w.Member("e").Crash()
		w.Run(time.Second)
		write(55)
		w.Member("d").Pause()
		w.Run(5 * time.Second)
		write(14)
		w.Member("d").Resume()
		w.until("the exclusion", func() bool { return w.state("d") == view.Joining })
		w.settle(" d")
		require.Zero(w.t, w.talkers["d"].restores)
	})
}

func TestTheDonorOfATailDies(t *testing.T) {
	scenario(t, "talk", 3, func(w *world) {
		w.found("a b c d e")
		w.Member("e").Pause()
		w.flood("b", 8)
		w.Throttle("a", "e", 4<<20)
		w.Member("e").Resume()
		w.until("a part of the tail", func() bool {
			return w.Member("e").View.IsJoiner(w.Member("e").ID) && w.Member("e").View.Number > 2
		})
		w.Run(400 * time.Millisecond)
		require.Zero(w.t, w.Steps()[fetched])
		w.Member("a").Crash()
		w.settle(": b c d e")
		w.drain()
		assert.Zero(w.t, w.talkers["e"].restores)
	})
}

// c has delivered what the forced group has not, so its state is no start of that group's sequence.
func TestAMemberThatJoinsAForcedGroupCopiesTheState(t *testing.T) {
	scenario(t, "talk", 3, func(w *world) {
		w.found("a b c d e")
		w.Partition(words("a b c"), words("d e"))
		w.say("a", 1, 8)
		w.Run(100 * time.Millisecond)
		require.Equal(w.t, 1, w.talkers["c"].delivered)
		w.Member("a").Crash()
		w.Member("b").Crash()
		w.Run(5 * time.Second)
		require.NoError(w.t, w.Member("d").Force())
		for range 3 {
			w.say("d", 1, 16)
			w.Run(time.Second)
		}
		w.Heal()
		w.settle(": d e c")
		w.drain()
		assert.Equal(w.t, 1, w.talkers["c"].restores)
	})
}

func TestATailIsFetchedAtTheApplicationsPace(t *testing.T) {
	scenario(t, "talk", 3, func(w *world) {
		w.found("a b c")
		w.Member("c").Pause()
		w.flood("b", 8)
		w.Throttle("a", "c", 4<<20)
		w.Member("c").Resume()
		w.until("the exclusion", func() bool { return w.state("c") == view.Joining })
		c := w.talkers["c"]
		before := c.delivered
		w.until("a part of the tail", func() bool { return c.delivered > before })

		w.hold("c", true)
		w.Run(time.Second) // for the piece that is on its way
		held := c.delivered
		w.Run(5 * time.Second)
		assert.Equal(w.t, held, c.delivered)
		assert.Less(w.t, held, w.talkers["b"].delivered)

		w.hold("c", false)
		w.settle(": a b c")
		w.drain()
		assert.Zero(w.t, c.restores)
	})
}

// A restoreWatcher is a layer of a program that was written before there was a Resumed.
type restoreWatcher struct{}

func (restoreWatcher) Attach(p *stack.Port) error {
	stack.OnUp(p, func(r totalorder.Restore) { stack.Up(p, r) })
	return nil
}

func TestALayerThatKnowsOnlyOfRestoreStillGetsOne(t *testing.T) {
	scenario(t, "talk", 1, func(w *world) {
		w.extra = func(string) []stack.Layer { return []stack.Layer{restoreWatcher{}} }
		w.found("a b c")
		w.missWrites("c", "b", 1<<20)
		assert.Equal(w.t, 1, w.talkers["c"].restores)
	})
}

func TestRegistersAndGraphsGoOnFromTheStateThatTheyHave(t *testing.T) {
	for _, mode := range words("atomic besteffort primary lazy graph") {
		t.Run(mode, func(t *testing.T) {
			scenario(t, mode, 1, func(w *world) {
				w.found("a b c")
				w.pauseUntilExcluded("c", 1)
				w.settle(": a b c")
				assert.Equal(w.t, 1, w.Steps()[fetched])
				assert.Zero(w.t, w.Steps()[donating])
			})
		})
	}
}
