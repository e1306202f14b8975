package simulated

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/freshness"
)

// lazily plays on a master a and two replicas, whose clocks are hours apart.
func lazily(t *testing.T, strategy freshness.Config, play func(w *world)) {
	scenario(t, "lazy", 1, func(w *world) {
		w.strategy = strategy
		w.Skew("b", 3*time.Hour)
		w.Skew("c", -time.Hour)
		w.found("a b c")
		w.Run(time.Second)
		play(w)
	})
}

// count writes first…last to register 0, one every so often.
func (w *world) count(first, last int64, every time.Duration) {
	for n := first; n <= last; n++ {
		w.expect("a", write(n), n)
		w.Run(every)
	}
}

// within reads register 0 with a bound on its staleness.
func (w *world) within(name string, bound layers.Staleness) register.Result {
	c := w.arrays[name].SubmitWithin(context.Background(), bound, 0)
	w.Member(name).Wake()
	w.RunUntil(15*time.Second, func() bool { return finished(c) })
	return c.Wait(expired)[0]
}

// finds requires that a read within the bound returns want.
func (w *world) finds(name string, bound layers.Staleness, want int64) {
	w.t.Helper()
	require.Equal(w.t, register.Result{Value: want}, w.within(name, bound))
}

func TestAReadAppliesTheLeastThatMeetsItsBound(t *testing.T) {
	lazily(t, freshness.Config{}, func(w *world) {
		w.expect("a", register.Op{Kind: register.OpWrite, Index: 1, Value: 5}, 5)
		w.count(1, 100, time.Millisecond)
		w.expect("b", read, 0)
		w.finds("b", layers.Staleness{Elements: new(1)}, 0)
		w.finds("b", layers.Staleness{Versions: new(10)}, 90)
		w.finds("b", layers.Staleness{Versions: new(50)}, 90)
		w.finds("b", layers.Staleness{Versions: new(50), Delta: new(uint64(5))}, 95)
		w.finds("b", layers.Staleness{Elements: new(0)}, 100)
		w.expect("b", register.Op{Index: 1}, 0)
		w.expect("c", read, 0)
	})
}

func TestAgeIsByTheMastersClockAndNotByArrival(t *testing.T) {
	lazily(t, freshness.Config{}, func(w *world) {
		w.count(1, 10, 100*time.Millisecond)
		w.finds("b", layers.Staleness{Age: new(time.Hour)}, 0)
		w.finds("b", layers.Staleness{Age: new(350 * time.Millisecond)}, 7)
		w.finds("c", layers.Staleness{Age: new(350 * time.Millisecond)}, 7)
		w.Delay("a", "c", 400*time.Millisecond)
		w.count(11, 11, 250*time.Millisecond)
		w.finds("c", layers.Staleness{Age: new(200 * time.Millisecond)}, 11)
	})
}

func TestAReplicaThatCannotKnowSaysSo(t *testing.T) {
	lazily(t, freshness.Config{ASAP: true}, func(w *world) {
		w.count(1, 1, time.Millisecond)
		w.finds("c", layers.Staleness{Versions: new(0)}, 1)
		w.Partition(words("c"), words("a b"))
		w.count(2, 50, 0)
		err := w.within("c", layers.Staleness{Versions: new(10)}).Err
		require.ErrorIs(w.t, err, register.ErrUnavailable)
		require.ErrorContains(w.t, err, "cannot know how stale")
		require.Error(w.t, w.within("c", layers.Staleness{Age: new(500 * time.Millisecond)}).Err)
		w.finds("c", layers.Staleness{Age: new(time.Minute)}, 1) // it did know a moment ago
		w.expect("c", read, 1)
	})
}

func TestEachStrategy(t *testing.T) {
	// Ten writes come 100 ms apart, each followed by a read. This is what the last read returns, and
	// one after a second's quiet.
	for name, c := range map[string]struct {
		freshness.Config
		during, after int64
	}{
		"demand":   {freshness.Config{}, 0, 0},
		"asap":     {freshness.Config{ASAP: true}, 10, 10},
		"periodic": {freshness.Config{Every: 4550 * time.Millisecond}, 6, 6},
		"idle":     {freshness.Config{Idle: 500 * time.Millisecond}, 0, 10},
		"versions": {freshness.Config{Keep: layers.Staleness{Versions: new(3)}}, 7, 7},
		"delta":    {freshness.Config{Keep: layers.Staleness{Delta: new(uint64(2))}}, 8, 8},
		"elements": {freshness.Config{Keep: layers.Staleness{Elements: new(0)}}, 10, 10},
		"age":      {freshness.Config{Keep: layers.Staleness{Age: new(450 * time.Millisecond)}}, 6, 10},
	} {
		t.Run(name, func(t *testing.T) {
			lazily(t, c.Config, func(w *world) {
				w.Run(4*time.Second - w.Now())
				last := w.result(w.begin("b", read))
				for n := range int64(10) {
					w.count(n+1, n+1, 100*time.Millisecond)
					last = w.result(w.begin("b", read))
				}
				assert.Equal(w.t, c.during, last.Value)
				w.Run(time.Second)
				w.expect("b", read, c.after)
				w.finds("b", layers.Staleness{Versions: new(0)}, 10)
			})
		})
	}
}

func TestAReaderWaitsForAStrategyThatIsNoHybrid(t *testing.T) {
	lazily(t, freshness.Config{Every: 8 * time.Second, Wait: true}, func(w *world) {
		w.count(1, 100, 0)
		w.finds("b", layers.Staleness{Versions: new(10)}, 100)
		assert.InDelta(w.t, 8, w.Now().Seconds(), 0.01)
	})
}

func TestANewMasterAndAJoinerHaveAllThatWasHeldBack(t *testing.T) {
	lazily(t, freshness.Config{}, func(w *world) {
		w.count(1, 10, 0)
		refusal := w.result(w.begin("b", add(1))).Err
		require.ErrorContains(w.t, refusal, "unavailable: this replica takes no writes; send them to the master, a")
		w.Member("a").Crash()
		w.settle("b c")
		w.expect("b", add(1), 11)
		w.expect("c", read, 0)
		w.restart("a")
		w.settle("b c a")
		w.expect("a", read, 11)
	})
}

func TestAReplicaHoldsBackOnlySoMuch(t *testing.T) {
	lazily(t, freshness.Config{}, func(w *world) {
		ops := make([]register.Op, register.MaxOps)
		for i := range ops {
			ops[i] = add(1)
		}
		const calls = freshness.MaxPending/register.MaxOps + 1
		for range calls {
			c := w.arrays["a"].Submit(context.Background(), ops...)
			w.Member("a").Wake()
			require.NoError(w.t, w.result(c).Err)
		}
		w.Run(time.Second)
		w.expect("b", read, register.MaxOps)
		w.finds("b", layers.Staleness{Versions: new(1)}, calls*register.MaxOps-1)
	})
}

func TestForceOnAnExcludedReplicaKeepsWhatItHeldBack(t *testing.T) {
	lazily(t, freshness.Config{}, func(w *world) {
		w.count(1, 100, time.Millisecond)
		w.Member("c").Pause()
		w.awaitMembers("a", "a b")
		w.When("c", logevent.VsyncExcluded, func() {
			w.Member("a").Crash()
			w.Member("b").Crash()
		})
		w.Member("c").Resume()
		w.until("a and b crash", func() bool { return !w.Member("a").Up() })
		w.Run(20 * time.Second)
		require.NoError(w.t, w.Member("c").Force())
		w.finds("c", layers.Staleness{Versions: new(0)}, 100)
	})
}
