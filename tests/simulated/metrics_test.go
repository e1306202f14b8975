package simulated

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/stack"
)

func TestEveryMemberShowsWhoIsHoldingTheGroupBack(t *testing.T) {
	bothOrders(t, "talk", 1, func(w *world) {
		w.StartAll("a", "b", "c")
		w.settle("")
		w.Run(time.Second)
		_, rest := w.leader()
		lags := func(at string) map[string]bool {
			behind := map[string]bool{}
			for _, s := range w.Member(at).Report().Samples("member_lag_bytes") {
				behind[s.Of] = s.Value > 1<<20
			}
			return behind
		}
		want := map[string]bool{"a": false, "b": false, "c": false}
		w.hold(rest[1], true)
		stop := w.every(10*time.Millisecond, func() { w.say(rest[0], 1, 64<<10) })
		w.Run(4 * time.Second)
		stop()
		for _, isBehind := range []bool{true, false} {
			want[rest[1]] = isBehind
			for _, at := range words("a b c") {
				assert.Equal(w.t, want, lags(at), "at %s", at)
			}
			w.hold(rest[1], false)
			w.Run(3 * time.Second)
		}
		assert.Equal(w.t, w.talkers["a"].delivered, int(w.Member("a").Report().Samples("deliveries_total")[0].Value))
	})
}

func TestAWriteGoesDownOnceAndUpOnceAtEachReplica(t *testing.T) {
	scenario(t, "atomic", 1, func(w *world) {
		w.found("a b c")
		w.Run(time.Second)
		type events struct{ down, up uint64 }
		count := func() map[string]events {
			all := map[string]events{}
			for _, at := range words("a b c") {
				for _, l := range w.Member(at).Report() {
					all[at+" "+l.Name] = events{l.Down, l.Up}
				}
			}
			return all
		}
		before := count()
		require.NoError(w.t, w.result(w.begin("b", add(1))).Err)
		after := count()
		for layer, want := range map[string]events{
			"b register":  {down: 1},
			"b order tap": {1, 1}, "a order tap": {0, 1}, "c order tap": {0, 1},
			"a cast tap": {1, 1}, "b cast tap": {0, 1}, "c cast tap": {0, 1},
			// The others tell the writer that they have applied it, and the writer confirms it.
			"a propagation/atomic": {1, 1}, "c propagation/atomic": {1, 1}, "b propagation/atomic": {1, 2},
		} {
			got := events{down: after[layer].down - before[layer].down, up: after[layer].up - before[layer].up}
			assert.Equal(w.t, want, got, layer)
		}
	})
}

func TestALongTransferShowsInTheStatusAndTheLog(t *testing.T) {
	bothOrders(t, "atomic", 1, func(w *world) {
		panels := map[string]*control.Panel{}
		w.extra = func(name string) []stack.Layer {
			panels[name] = control.New()
			return []stack.Layer{panels[name]}
		}
		w.size = 1 << 20
		w.StartAll("a")
		w.settle("")
		for i := range 12_000 { // every page, and enough of a log to bring a snapshot on
			op := add(1)
			op.Index = i * 4096 % w.size
			require.NoError(w.t, w.result(w.begin("a", op)).Err)
		}
		w.Throttle("a", "b", 1<<20)
		w.join("b", "a")
		w.Run(5 * time.Second)
		now := panels["b"].Status().Transfer
		assert.InDelta(w.t, 4<<20, now.Bytes, 1<<20)
		assert.InDelta(w.t, 8<<20, now.Total, 4096)
		w.settle("")
		assert.Zero(w.t, panels["b"].Status().Transfer)
		assert.InDelta(w.t, 3, w.Steps()[logevent.ControlReceivingState], 1)
	})
}
