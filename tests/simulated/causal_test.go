package simulated

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAnAnswerOvertakesItsQuestionWithoutTheCausalLayerAndNotWithIt(t *testing.T) {
	for mode, early := range map[string]int{"fifo": 1, "causal": 0} {
		t.Run(mode, func(t *testing.T) {
			scenario(t, mode, 3, func(w *world) {
				w.found("a b c")
				w.Delay("a", "c", 100*time.Millisecond)
				w.say("a", 1, 8)
				w.until("the question", func() bool { return w.talkers["b"].delivered == 1 })
				w.say("b", 1, 8)
				w.Run(50 * time.Millisecond)
				assert.Equal(w.t, early, w.talkers["c"].delivered)
				w.Run(time.Second)
				assert.Equal(w.t, 2, w.talkers["c"].delivered)
			})
		})
	}
}

func TestACauseThatDiesWithItsSenderArrivesInTheFlush(t *testing.T) {
	scenario(t, "causal", 5, func(w *world) {
		w.found("a b c")
		w.Throttle("a", "c", 1) // bytes still trickle in, so it is not soon suspected
		w.say("a", 1, 8)
		w.until("the question", func() bool { return w.talkers["b"].delivered == 1 })
		stop := w.every(10*time.Millisecond, func() { w.say("b", 1, 256<<10) })
		w.Run(1500 * time.Millisecond)
		stop()
		require.Zero(w.t, w.talkers["c"].delivered)
		assert.Less(w.t, w.talkers["b"].sent, uint64(80), "the answers are held back")
		w.Member("a").Crash()
		w.settle(": b c")
		w.Run(time.Second)
		assert.EqualValues(w.t, 1+w.talkers["b"].sent, w.talkers["c"].delivered)
	})
}
