package simulated

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

const donating = logevent.TransferDonating

func TestTheDonorDiesDuringStateTransfer(t *testing.T) {
	scenario(t, "atomic", 3, func(w *world) {
		w.size = 1 << 20
		w.found("a b c")
		for i := 0; i < w.size; i += 4096 {
			require.NoError(w.t, w.result(w.begin("b", register.Op{Kind: register.OpWrite, Index: i, Value: 7})).Err)
		}
		whole := w.arrays["b"].Summary()
		w.When("a", donating, func() { w.After(time.Millisecond, w.crash("a")) })
		w.join("d", "b")
		early := w.begin("d", read)
		w.AfterEachStep(func() {
			if s := w.arrays["d"].Summary(); s.Applied != 0 {
				require.Equal(w.t, whole, s, "part of the state is visible")
			}
		})
		assert.Equal(w.t, register.Result{Value: 7}, w.result(early))
		assert.Equal(w.t, 1, w.Steps()[logevent.TransferDonorLost])
	})
}

func TestTwoJoinersLoseTheOnlyMemberBeforeTheyHaveItsState(t *testing.T) {
	scenario(t, "besteffort", 5, func(w *world) {
		// Snapshots get lost on the way, so that both stay joiners.
		w.extra = func(string) []stack.Layer { return []stack.Layer{&withholder{}} }
		w.grow("a")
		w.expect("a", add(1), 1)
		b, c := w.join("b", "a"), w.join("c", "a")
		w.until("both to be admitted", func() bool { return len(b.View.Joiners) == 2 && len(c.View.Joiners) == 2 })
		w.Member("a").Crash()
		w.restart("a")
		w.Run(time.Minute)
		for _, name := range words("a b c") {
			assert.Equal(w.t, view.Joining, w.state(name))
			require.ErrorIs(w.t, w.result(w.begin(name, read)).Err, register.ErrUnavailable)
		}
		require.NoError(w.t, b.Force())
		w.expect("b", read, 0)
	})
}

func TestWritesRunAtFullSpeedDuringALargeStateTransfer(t *testing.T) {
	skipIfShort(t, "it moves tens of MiB")
	scenario(t, "talk", 1, func(w *world) {
		w.ballast = 24 << 20
		w.Addr("c") // the donor, whose link is far slower than the sequencer's
		w.found("a b c")
		w.Delay("c", "d", 50*time.Millisecond)
		stop := w.every(time.Millisecond, func() {
			if w.talkers["d"] != nil && w.talkers["d"].restores > 0 {
				w.say("b", 2, 256<<10)
			}
		})
		// This view change concerns neither the donor nor the joiner.
		w.When("c", donating, func() { w.After(100*time.Millisecond, w.crash("a")) })
		d := w.join("d", "a")
		w.until("d to serve", func() bool { return d.Status.State == view.Serving })
		stop()
		assert.Equal(w.t, 1, w.talkers["d"].restores)
		const base, windows = 32, 16 // MiB
		written := w.talkers["b"].sent / 4
		assert.Greater(w.t, written, uint64(base+16), "the group went on writing")
		assert.Less(w.t, written, uint64(base+24+windows), "and the joiner's queue stayed bounded")
		w.drain()
	})
}

func TestAJoinerReplaysItsQueueOverManyTurns(t *testing.T) {
	scenario(t, "talk", 1, func(w *world) {
		w.Addr("c")
		w.found("a b c")
		w.When("c", donating, func() { w.Cut("c", "d") })
		d := w.join("d", "a")
		w.until("the transfer to begin", func() bool { return w.Steps()[donating] == 1 })
		stop := w.every(time.Millisecond, func() { w.say("b", 100, 8) })
		w.Run(200 * time.Millisecond)
		w.Mend("c", "d")
		before, most := 0, 0
		w.until("d to serve", func() bool {
			most = max(most, w.talkers["d"].delivered-before)
			before = w.talkers["d"].delivered
			return d.Status.State == view.Serving
		})
		stop()
		assert.Greater(w.t, before, 10_000)
		assert.Less(w.t, most, 1000, "deliveries in one turn")
		w.drain()
	})
}

// A laggard passes each snapshot on a second late, as a busy application may.
type laggard struct{}

func (laggard) Attach(p *stack.Port) error {
	stack.OnDown(p, func(s totalorder.Snapshot) { p.NewTimer(func() { stack.Down(p, s) }).After(time.Second) })
	return nil
}

func TestALateSnapshotForAJoinerThatHasGoneIsNotGivenToTheNext(t *testing.T) {
	scenario(t, "atomic", 3, func(w *world) {
		w.extra = func(string) []stack.Layer { return []stack.Layer{laggard{}} }
		w.found("a b c")
		w.join("d", "a")
		w.until("d to ask", func() bool { return w.Steps()[logevent.TransferAsking] == 1 })
		w.Run(10 * time.Millisecond)
		w.Member("d").Crash()
		w.settle(": a b c")
		w.expect("a", add(1), 1)
		w.join("e", "a")
		w.settle(": a b c e")
		w.expect("e", add(1), 2)
	})
}
