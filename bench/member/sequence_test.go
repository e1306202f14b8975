package member

import (
	"bytes"
	"testing"
	"time"
)

func TestASummaryShowsWhatIsWrongWithASequence(t *testing.T) {
	var msgs [][]byte // two of each of two senders
	for sender := range 2 {
		next := (&source{sender: sender}).messages(64, time.Hour)
		msgs = append(msgs, bytes.Clone(next()), bytes.Clone(next()))
	}
	sum := func(order ...int) Summary {
		var s Sequence
		for _, i := range order {
			s.Deliver(msgs[i])
		}
		return s.sum
	}
	sent, right := []uint64{2, 2}, sum(0, 2, 1, 3)
	if !right.Holds(sent) || right != sum(0, 2, 1, 3) {
		t.Error("a right sequence is refused")
	}
	if right == sum(2, 0, 1, 3) {
		t.Error("another order does not show")
	}
	faulty := map[string]Summary{
		"a loss":      sum(0, 2, 1),
		"a duplicate": sum(0, 2, 1, 3, 3),
		"both":        sum(0, 2, 3, 3),
	}
	for what, wrong := range faulty {
		if wrong.Holds(sent) {
			t.Error(what, "does not show")
		}
	}
}
