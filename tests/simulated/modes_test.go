package simulated

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/view"
)

// slowReplica has a client see a write on b, and then read on c, to which the
// sequencer's link is slow.
func slowReplica(w *world) (write *register.Call, seenOnC int64) {
	w.found("a b c")
	w.Delay("a", "c", 100*time.Millisecond)
	write = w.begin("a", add(1))
	w.Run(10 * time.Millisecond)
	w.expect("b", read, 1)
	answeredEarly := finished(write)
	require.Equal(w.t, w.mode == "besteffort", answeredEarly, "only best effort answers a writer before c has applied")
	r := w.result(w.begin("c", read))
	require.NoError(w.t, r.Err)
	return write, r.Value
}

func TestBestEffortAllowsAStaleRead(t *testing.T) {
	scenario(t, "besteffort", 5, func(w *world) {
		_, seen := slowReplica(w)
		assert.Zero(w.t, seen)
		w.Run(time.Second)
		w.expect("c", read, 1)
	})
}

func TestAtomicAllowsNoStaleRead(t *testing.T) {
	scenario(t, "atomic", 5, func(w *world) {
		write, seen := slowReplica(w)
		assert.EqualValues(w.t, 1, seen)
		assert.NoError(w.t, w.result(write).Err)
	})
}

func TestAnAtomicWriterWaitsUntilASilentMemberIsExcluded(t *testing.T) {
	scenario(t, "atomic", 5, func(w *world) {
		w.found("a b c")
		w.Member("c").Pause()
		w.expect("b", add(1), 1)
		assert.Equal(w.t, "view 2: a b", w.Member("b").View.String())
	})
}

func TestAMinorityTellsNotAppliedFromUnknown(t *testing.T) {
	scenario(t, "besteffort", 5, func(w *world) {
		w.found("a b c")
		w.expect("c", add(1), 1)
		w.Partition(words("c"), words("a b"))
		sent := w.begin("c", add(10))
		w.until("c to notice", func() bool { return w.state("c") == view.Minority })
		require.ErrorIs(w.t, w.result(w.begin("c", add(100))).Err, register.ErrUnavailable)
		w.expect("c", read, 1)

		w.awaitMembers("a", "a b")
		w.Heal()
		w.settle(": a b c")
		require.True(w.t, finished(sent), "exclusion answers the writes that were pending")
		require.ErrorIs(w.t, w.result(sent).Err, register.ErrUnknown)
		w.expect("c", read, 1)
	})
}

func TestACallGivenUpWhileJoiningIsNeverApplied(t *testing.T) {
	scenario(t, "atomic", 3, func(w *world) {
		w.join("b", "a")
		require.ErrorIs(w.t, w.result(w.begin("b", add(1))).Err, register.ErrUnavailable)
		waiting := w.begin("b", add(10))
		w.join("a", "")
		assert.Equal(w.t, register.Result{Value: 10}, w.result(waiting))
	})
}

func TestAJoinerInTheOtherModeIsRefusedAndTheViewStays(t *testing.T) {
	scenario(t, "atomic", 3, func(w *world) {
		w.found("a b")
		w.mode = "besteffort"
		c := w.join("c", "b")
		w.awaitRefusal(c, `mode is "besteffort" here but "atomic" in the group (met at `+w.Addr("b").String()+")")
		w.settle("view 1: a b")
	})
}

func TestFoundersTakeTheSizeThatOneOfThemChose(t *testing.T) {
	scenario(t, "atomic", 3, func(w *world) {
		for _, name := range words("a b c") {
			w.size = map[string]int{"b": 5}[name]
			w.Start(sim.Command{Name: name, Seeds: words("a"), Expect: 3})
		}
		w.settle("view 1: a b c")
		assert.Equal(w.t, 5, w.arrays["c"].Summary().Size)
	})
}

func TestOneSeedGivesOneTraceByteForByte(t *testing.T) {
	t.Parallel()
	trace := func(seed uint64) string {
		var b strings.Builder
		_, err := runStorm(sim.Config{Seed: seed, Trace: &b, TraceFrames: true}, seed%2 == 0)
		require.NoError(t, err)
		return b.String()
	}
	previous := ""
	seeds := uint64(20)
	if testing.Short() {
		seeds = 2
	}
	for seed := range seeds {
		first := trace(seed)
		require.Contains(t, first, "installed")
		isRepeated := first == trace(seed) // the traces are too long for Equal to print
		require.True(t, isRepeated, "seed %d gives two traces", seed)
		require.NotEqual(t, previous, first)
		previous = first
	}
}
