package batch

import (
	"errors"
	"fmt"

	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// queueBase is how many bytes of batches a joiner queues, beyond the bytes of snapshot that it has
// received, before it holds the senders back. So however fast the group writes, it slows to the
// pace of the transfer, and the transfer ends.
const queueBase = 32 << 20

// replayStep is the least number of messages by which a joiner's queue shrinks in each turn after
// the restore. Delivering them all at once might take long enough to look like a crash.
const replayStep = 256

// A Placed batch is one that has its place in the order.
type Placed struct {
	Batch
	Position uint64 // how many messages are ordered before the batch
}

// A Sequence delivers an order layer's batches, or queues them while the process waits for the
// state that they follow. It has three states:
//
//	delivering --Await--> queueing --Restored--> replaying --queue empty--> delivering
type Sequence struct {
	Position uint64 // the position of the last message delivered

	port       *stack.Port
	name       string // the order layer's
	delivered  func(*Placed)
	ready      func()
	replayer   *stack.Task
	deliveries *stack.Counter
	catchUp    *catchUp // nil unless the sequence is queueing or replaying
}

// catchUp is a joiner's state from its admission until it delivers messages as they come.
type catchUp struct {
	queue queue.Queue[Placed]

	// These are used while queueing.
	queuedBytes   int64
	snapshotBytes int64               // how much of the snapshot has been received
	holding       bool                // the senders are held back
	reminder      membership.Reminder // spaces out the warnings about that

	// These are used while replaying.
	restored bool
	arrived  uint64 // how many messages were queued since the last step of the replay

	caughtUp *view.CaughtUp // held back until the replay ends
}

// NewSequence must be called from the named layer's Attach. The sequence calls delivered after
// each batch, and ready when a replay has ended.
func NewSequence(p *stack.Port, name string, delivered func(*Placed), ready func()) *Sequence {
	s := &Sequence{port: p, name: name, delivered: delivered, ready: ready, deliveries: NewDeliveries(p)}
	s.replayer = p.NewTask(func() { s.replay(replayStep) })
	stack.OnDown(p, s.Restoring)
	stack.OnDown(p, s.onCaughtUp)
	return s
}

func (s *Sequence) onCaughtUp(e view.CaughtUp) {
	if s.catchUp == nil {
		stack.Down(s.port, e)
		return
	}
	s.catchUp.caughtUp = &e
}

// Await makes the sequence queue batches until the state is restored.
func (s *Sequence) Await() { s.catchUp = &catchUp{} }

// Abandon drops the queue of a process that has been excluded.
func (s *Sequence) Abandon() { s.catchUp = nil }

// Waiting reports whether batches are being queued or replayed.
func (s *Sequence) Waiting() bool { return s.catchUp != nil }

// Put delivers or queues the next batch of the order.
func (s *Sequence) Put(b *Placed) {
	c := s.catchUp
	if c == nil {
		s.deliver(b)
		return
	}
	c.queue.Push(*b)
	if c.restored {
		c.arrived += b.Count
		return
	}
	c.queuedBytes += int64(b.Cost())
	s.paceSenders()
}

// DeliverMissed delivers, while the sequence is queueing, a batch that comes before the queue.
func (s *Sequence) DeliverMissed(b *Placed) { s.deliver(b) }

// QueueReaches reports whether the queue has every batch after a position. The sequence must be
// waiting.
func (s *Sequence) QueueReaches(position uint64) bool {
	q := &s.catchUp.queue
	return q.Len() > 0 && q.At(0).Position <= position
}

func (s *Sequence) deliver(b *Placed) {
	if b.Position < s.Position {
		return // the snapshot already reflects this batch
	}
	if b.Position > s.Position {
		s.port.Fail(fmt.Errorf("messages %d to %d are missing from the order", s.Position+1, b.Position))
		return
	}
	s.Position += b.Count
	b.Deliver(s.port, b.Position)
	s.deliveries.Add(b.Count)
	s.delivered(b)
}

// paceSenders holds the group's senders back while the queue is too far ahead of the transfer.
func (s *Sequence) paceSenders() {
	c := s.catchUp
	// The queue can grow in spite of the hold, since each new sender has a window of its own.
	if c.queuedBytes > layers.MaxBacklog+c.snapshotBytes {
		s.port.Fail(errors.New("the group's state arrives too slowly to ever catch up"))
	}
	full := c.queuedBytes > queueBase+c.snapshotBytes
	if full != c.holding {
		c.holding = full
		stack.Down(s.port, layers.Hold{On: full, By: s.name})
	}
	if c.holding && c.reminder.Due(s.port.Now()) {
		s.port.Log().Warn("slowing the group's writers to the pace of this server's state transfer",
			"event", logevent.SequencerSlowingWriters)
	}
}

// Restoring records how much of the state has arrived, which makes room in the queue.
func (s *Sequence) Restoring(e totalorder.Restoring) {
	c := s.catchUp
	if c == nil {
		return
	}
	// The batches that this snapshot reflects can go. If the transfer starts again with another
	// donor, that donor's snapshot is never behind this one.
	for c.queue.Len() > 0 && c.queue.At(0).Position < e.Position {
		b := c.queue.Pop()
		c.queuedBytes -= int64(b.Cost())
	}
	if c.holding && e.Bytes > c.snapshotBytes {
		stack.Down(s.port, membership.Credit{By: s.name, Bytes: int(e.Bytes - c.snapshotBytes)})
	}
	c.snapshotBytes = e.Bytes
	s.paceSenders()
}

// Restored starts to replay the queue from a position, one step in each turn. The sequence must
// be waiting.
func (s *Sequence) Restored(position uint64) {
	s.Position = position
	s.catchUp.restored = true
	if s.catchUp.holding {
		stack.Down(s.port, layers.Hold{By: s.name})
	}
	s.replayer.Schedule()
}

// ReplayAll finishes at once the replay that [Sequence.Restored] has started.
func (s *Sequence) ReplayAll() { s.replay(1 << 62) }

// replay delivers step more messages than have arrived since it last ran, so the queue empties
// however fast the group writes. The senders wait for this process's acknowledgements as they do
// for any member's.
func (s *Sequence) replay(step uint64) {
	c := s.catchUp
	if c == nil || !c.restored {
		return
	}
	var replayed uint64
	for c.queue.Len() > 0 && replayed < c.arrived+step {
		b := c.queue.Pop()
		replayed += b.Count
		s.deliver(&b)
	}
	c.arrived = 0
	if c.queue.Len() > 0 {
		s.replayer.Schedule()
		return
	}
	s.catchUp = nil
	if c.caughtUp != nil {
		stack.Down(s.port, *c.caughtUp)
	}
	s.ready()
}
