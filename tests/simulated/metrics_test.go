package simulated

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/stack"
)

func bothOrders(t *testing.T, mode string, seeds uint64, play func(w *world)) {
	for name, below := range map[string]order{"in memory": orderedStack, "on disk": durableStack(0)} {
		t.Run(name, func(t *testing.T) {
			scenario(t, mode, seeds, func(w *world) {
				w.order = below
				play(w)
			})
		})
	}
}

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
		for _, want[rest[1]] = range []bool{true, false} {
			for _, at := range words("a b c") {
				assert.Equal(w.t, want, lags(at), "at %s", at)
			}
			w.hold(rest[1], false)
			w.Run(3 * time.Second)
		}
		assert.Equal(w.t, w.talkers["a"].delivered, int(w.Member("a").Report().Samples("deliveries_total")[0].Value))
	})
}

func TestALongTransferShowsInTheStatusAndTheLog(t *testing.T) {
	bothOrders(t, "atomic", 1, func(w *world) {
		panels := map[string]*control.Panel{}
		w.extra = func(name string) []stack.Layer { panels[name] = control.New(); return []stack.Layer{panels[name]} }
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
		assert.InDelta(w.t, 3, w.Steps()["control: receiving the state"], 1)
	})
}
