package sequencer

import (
	"errors"
	"fmt"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// queueBase is how many bytes of batches a joiner queues, beyond the bytes of
// snapshot that it has received, before it holds the senders back. However fast
// the group writes, it goes on at the pace of the transfer, and the transfer
// ends.
const queueBase = 32 << 20

// replayStep is by how many messages, at least, a joiner's queue shrinks in each
// turn after the restore. All at once might take long enough to look like a crash.
const replayStep = 256

// catchUp is a joiner's state from its admission until it delivers as messages come.
type catchUp struct {
	restored bool
	arrived  uint64 // messages queued since the last step of the replay
	queue    queue.Queue[placed]
	cost     int64
	received int64
	holding  bool
	caughtUp *view.CaughtUp
}

// sentCount is an entry of the table that a checkpoint carries.
type sentCount struct {
	Sender view.ID
	Count  uint64
}

func (l *layer) onCapture(totalorder.Capture) {
	var table []sentCount
	for _, m := range l.view.All() {
		table = append(table, sentCount{m.ID, l.delivered.sent[m.ID]})
	}
	encoded := codec.Encode(table)
	stack.EchoUp(l.port, totalorder.Snapshot{At: totalorder.Checkpoint{Position: l.delivered.position, Order: encoded.Bytes()}})
}

func (l *layer) postpone(b placed) {
	c := l.catchUp
	c.queue.Push(b)
	if c.restored {
		c.arrived += b.Count
		return
	}
	c.cost += int64(b.Cost())
	l.pace()
}

func (l *layer) pace() {
	c := l.catchUp
	// Each view change lets one more window in, held back or not.
	if c.cost > layers.MaxBacklog+c.received {
		l.port.Fail(errors.New("the group's state arrives too slowly to ever catch up"))
	}
	if full := c.cost > queueBase+c.received; full != c.holding {
		c.holding = full
		stack.Down(l.port, layers.Hold{On: full, By: "sequencer"})
	}
}

func (l *layer) onCaughtUp(e view.CaughtUp) {
	if l.catchUp == nil {
		stack.Down(l.port, e)
		return
	}
	l.catchUp.caughtUp = &e
}

func (l *layer) onRestoring(e totalorder.Restoring) {
	c := l.catchUp
	if c == nil {
		return
	}
	// A later snapshot, from another donor, is never behind this one.
	for c.queue.Len() > 0 && c.queue.At(0).position < e.Position {
		b := c.queue.Pop()
		c.cost -= int64(b.Cost())
	}
	c.received = e.Bytes
	l.pace()
}

func (l *layer) onRestored(e totalorder.Restored) {
	c := l.catchUp
	if c == nil {
		return
	}
	table, err := codec.Decode[[]sentCount](stack.NewMessage(e.At.Order))
	if err != nil {
		l.port.Fail(fmt.Errorf("the donor's checkpoint: %w", err))
		return
	}
	l.delivered = tally{e.At.Position, map[view.ID]uint64{}}
	for _, s := range table {
		l.delivered.sent[s.Sender] = s.Count
	}
	c.restored = true
	if c.holding {
		stack.Down(l.port, layers.Hold{By: "sequencer"})
	}
	l.replayer.Schedule()
}

// replay delivers a step more than has arrived, so it ends however fast the
// group writes; the senders wait for its acknowledgements as for anyone's.
func (l *layer) replay() {
	c := l.catchUp
	if c == nil || !c.restored {
		return
	}
	for done := uint64(0); c.queue.Len() > 0 && done < c.arrived+replayStep; {
		b := c.queue.Pop()
		done += b.Count
		l.deliver(&b)
	}
	if c.arrived = 0; c.queue.Len() > 0 {
		l.replayer.Schedule()
		return
	}
	l.catchUp = nil
	if c.caughtUp != nil {
		stack.Down(l.port, *c.caughtUp)
	}
	l.sender.Schedule()
}
