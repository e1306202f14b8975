package simulated

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/logevent"
)

func TestALateMessageIsReportedAndRepaired(t *testing.T) {
	scenario(t, "preventive", 3, func(w *world) {
		w.order = timestampStack(10*time.Millisecond, false)
		w.found("a b c")
		w.Delay("a", "c", 300*time.Millisecond)
		first := w.begin("a", write(1))
		w.Run(time.Millisecond)
		w.expect("c", add(10), 10) // by the clock, and wrongly
		require.NoError(w.t, w.result(first).Err)
		w.Run(2 * time.Second)
		for _, name := range words("a b c") {
			w.expect(name, read, 11)
		}
		assert.Positive(w.t, w.Steps()[logevent.TimestampLate])
		assert.Equal(w.t, 1, w.Steps()[logevent.TimestampRepaired])
		w.expect("c", add(1), 12)
	})
}

func TestASilentMemberHoldsWritesUpOnlyForTheBound(t *testing.T) {
	scenario(t, "preventive", 1, func(w *world) {
		w.order = timestampStack(100*time.Millisecond, false)
		w.Skew("d", time.Hour)
		w.found("a b c")
		w.join("d", "a")
		w.settle("a b c d")
		w.expect("d", add(1), 1)
		w.Member("d").Leave()
		w.settle("a b c")
		w.Run(time.Minute)
		w.Member("c").Pause()
		began := w.Now()
		w.expect("a", add(1), 2)
		assert.Less(w.t, w.Now()-began, 150*time.Millisecond)
	})
}
