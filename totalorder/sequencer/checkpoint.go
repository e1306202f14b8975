package sequencer

import (
	"fmt"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// A sentCount says how many messages of one sender a snapshot reflects. A checkpoint carries one
// for each process of the view, so that the joiner can drop duplicates if it becomes the leader.
type sentCount struct {
	Sender view.ID
	Count  uint64
}

// onCapture runs on a donor. The echo reaches the application after all earlier deliveries.
func (l *layer) onCapture(totalorder.Capture) {
	var table []sentCount
	for _, m := range l.view.All() {
		table = append(table, sentCount{Sender: m.ID, Count: l.delivered.counts[m.ID]})
	}
	encoded := codec.Encode(table)
	at := totalorder.Checkpoint{Position: l.delivered.position, Order: encoded.Bytes()}
	stack.EchoUp(l.port, totalorder.Snapshot{At: at})
}

// onRestored runs on a joiner, which goes on from the donor's checkpoint.
func (l *layer) onRestored(e totalorder.Restored) {
	if !l.sequence.Waiting() {
		return
	}
	table, err := codec.Decode[[]sentCount](stack.NewMessage(e.At.Order))
	if err != nil {
		l.port.Fail(fmt.Errorf("the donor's checkpoint: %w", err))
		return
	}
	l.delivered = progress{position: e.At.Position, counts: map[view.ID]uint64{}}
	for _, entry := range table {
		l.delivered.counts[entry.Sender] = entry.Count
	}
	l.stateGroup = l.view.Group
	l.sequence.Restored(e.At.Position)
}
