package simulated

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/view"
)

func TestAPrimaryAnswersOnlyOnceItsBackupsHaveTheWrite(t *testing.T) {
	scenario(t, "primary", 3, func(w *world) {
		w.found("a b c")
		w.Delay("a", "c", 300*time.Millisecond)
		w.expect("a", add(1), 1)
		began := w.Now()
		w.expect("c", read, 1)
		assert.Less(w.t, w.Now()-began, time.Millisecond, "a backup reads what it has")
		w.Heal()
		w.Partition(words("a"), words("b c"))
		w.awaitMembers("b", "b c")
		w.awaitMembers("c", "b c")
		w.until("a notices", func() bool { return w.state("a") == view.Minority })
		require.ErrorIs(w.t, w.result(w.begin("a", add(1))).Err, register.ErrUnavailable)
		require.ErrorContains(w.t, w.result(w.begin("c", add(1))).Err, "the master, b")
		w.expect("b", add(1), 2)
	})
}
