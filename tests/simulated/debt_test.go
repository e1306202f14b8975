package simulated

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/logevent"
)

// admitBehindAThinLink has d join a group of five with a large state, over a link of that many bytes a second.
func (w *world) admitBehindAThinLink(rate int) {
	w.ballast = 40 << 20
	w.found("a b c d e")
	w.pauseUntilExcluded("a", 1) // b leads, and a is the donor
	w.settle(": b c d e a")
	w.Member("d").Crash()
	w.Run(2 * time.Second)
	w.Throttle("a", "d", rate)
	w.restart("d")
	w.until("d to be admitted", func() bool { return len(w.Member("b").View.Joiners) == 1 })
}

func TestAJoinerSlowsTheWritersHoweverOftenTheViewChanges(t *testing.T) {
	skipIfShort(t, "it moves over 100 MiB")
	scenario(t, "talk", 1, func(w *world) {
		w.admitBehindAThinLink(1 << 20)
		d, first := w.Member("d"), w.Member("b").View.Joiners[0].ID
		w.every(50*time.Millisecond, func() { w.say("c", 4, 512<<10) })
		w.keepCrashingE(800 * time.Millisecond)
		w.until("the transfer to end", func() bool { return !d.Up() || d.View.IsMember(d.ID) })
		require.NoError(w.t, d.Err())
		assert.Equal(w.t, first, d.ID)
	})
}

func TestAViewChangeDoesNotStopTheWritersThatAJoinerIsPacing(t *testing.T) {
	scenario(t, "talk", 1, func(w *world) {
		w.admitBehindAThinLink(256 << 10)
		w.every(20*time.Millisecond, func() { w.say("c", 4, 64<<10) })
		w.until("d to slow the writers", func() bool { return w.Steps()[logevent.SequencerSlowingWriters] > 0 })
		pulse := w.watchPulse("c")
		w.Member("e").Crash()
		w.Run(20 * time.Second)
		assert.Less(w.t, pulse.longest, 2*time.Second)
	})
}

func TestAHoldThatHasStoppedNobodyDoesNotDelayAFailover(t *testing.T) {
	scenario(t, "talk", 2, func(w *world) {
		w.found("a b c d e")
		w.hold("d", true)
		w.every(20*time.Millisecond, func() { w.say("b", 1, 8) })
		w.Run(time.Second)
		pulse := w.watchPulse("b")
		w.Member("e").Crash()
		w.Run(3 * time.Second)
		assert.LessOrEqual(w.t, pulse.longest, 100*time.Millisecond)
	})
}

// Over the long link, the casts reach the slow member only in the flush.
func TestViewChangesLetNoMorePastASlowMembersHold(t *testing.T) {
	for _, delay := range []time.Duration{time.Millisecond, 300 * time.Millisecond} {
		t.Run(delay.String(), func(t *testing.T) {
			scenario(t, "fifo", 1, func(w *world) {
				w.found("a b c d e")
				w.Delay("c", "b", delay)
				w.Run(2 * time.Second)
				w.hold("b", true)
				stopRenewing := w.every(time.Second, func() { w.hold("b", true) })
				w.every(50*time.Millisecond, func() { w.say("c", 1, 512<<10) })
				w.keepCrashingE(400 * time.Millisecond)
				w.Run(15 * time.Second)
				delivered := w.talkers["b"].delivered
				assert.LessOrEqual(w.t, delivered*512<<10, 5<<20)

				stopRenewing()
				w.hold("b", false)
				w.Run(2 * time.Second)
				assert.Greater(w.t, w.talkers["b"].delivered, delivered)
			})
		})
	}
}

// No view lasts as long as the acknowledgements of b take to reach the sender.
func TestALongLinkLeavesNoDebtThoughTheViewKeepsChanging(t *testing.T) {
	scenario(t, "fifo", 1, func(w *world) {
		w.found("a b c d e")
		w.Delay("b", "c", 450*time.Millisecond)
		w.Run(2 * time.Second)
		w.keepCrashingE(800 * time.Millisecond)
		w.every(50*time.Millisecond, func() { w.say("c", 1, 64<<10) })
		w.Run(time.Second)
		pulse := w.watchPulse("a")
		w.Run(10 * time.Second)
		assert.Less(w.t, pulse.longest, 500*time.Millisecond)
	})
}
