package batch

import (
	"errors"
	"fmt"

	"github.com/pilha-go/pilha/internal/membership"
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

// A Placed batch has its position: how many messages are ordered before it.
type Placed struct {
	Batch
	Position uint64
}

// A Sequence delivers an order layer's batches, or queues them while the process waits for the
// state that they follow.
type Sequence struct {
	Position uint64 // of the last message delivered

	port       *stack.Port
	name       string
	delivered  func(*Placed)
	ready      func()
	replayer   *stack.Task
	deliveries *stack.Counter
	catchUp    *catchUp // nil unless it waits
}

// catchUp is a joiner's state from its admission until it delivers as messages come.
type catchUp struct {
	restored bool
	arrived  uint64 // messages queued since the last step of the replay
	queue    queue.Queue[Placed]
	cost     int64
	received int64
	holding  bool
	reminder membership.Reminder // that it does
	caughtUp *view.CaughtUp
}

// NewSequence is for the named layer's Attach. It calls delivered after each batch, and ready
// when a wait has ended.
func NewSequence(p *stack.Port, name string, delivered func(*Placed), ready func()) *Sequence {
	s := &Sequence{port: p, name: name, delivered: delivered, ready: ready, deliveries: NewDeliveries(p)}
	s.replayer = p.NewTask(func() { s.replay(replayStep) })
	stack.OnDown(p, s.Restoring)
	stack.OnDown(p, func(e view.CaughtUp) {
		if s.catchUp == nil {
			stack.Down(p, e)
		} else {
			s.catchUp.caughtUp = &e
		}
	})
	return s
}

// Await has batches queued until the state is restored.
func (s *Sequence) Await() { s.catchUp = &catchUp{} }

// Abandon ends a wait, for a process that is excluded.
func (s *Sequence) Abandon() { s.catchUp = nil }

// Waiting reports whether batches are being queued.
func (s *Sequence) Waiting() bool { return s.catchUp != nil }

// Put takes the next batch.
func (s *Sequence) Put(b *Placed) {
	switch c := s.catchUp; {
	case c == nil:
		s.deliver(b)
	case c.restored:
		c.queue.Push(*b)
		c.arrived += b.Count
	default:
		c.queue.Push(*b)
		c.cost += int64(b.Cost())
		s.pace()
	}
}

// Fill delivers, while the process waits, a batch that comes before those in the queue.
func (s *Sequence) Fill(b *Placed) { s.deliver(b) }

// Queued reports whether the queue of a process that waits goes back to a position.
func (s *Sequence) Queued(position uint64) bool {
	q := &s.catchUp.queue
	return q.Len() > 0 && q.At(0).Position <= position
}

func (s *Sequence) deliver(b *Placed) {
	switch {
	case b.Position < s.Position: // the snapshot held it
	case b.Position > s.Position:
		s.port.Fail(fmt.Errorf("messages %d to %d are missing from the order", s.Position+1, b.Position))
	default:
		s.Position += b.Count
		b.Deliver(s.port, b.Position)
		s.deliveries.Add(b.Count)
		s.delivered(b)
	}
}

func (s *Sequence) pace() {
	c := s.catchUp
	// Each view change lets one more window in, held back or not.
	if c.cost > layers.MaxBacklog+c.received {
		s.port.Fail(errors.New("the group's state arrives too slowly to ever catch up"))
	}
	if full := c.cost > queueBase+c.received; full != c.holding {
		c.holding = full
		stack.Down(s.port, layers.Hold{On: full, By: s.name})
	}
	if c.holding && c.reminder.Due(s.port.Now()) {
		s.port.Log().Warn("slowing the group's writers to the pace of this server's state transfer")
	}
}

// Restoring takes in how far the state has come.
func (s *Sequence) Restoring(e totalorder.Restoring) {
	c := s.catchUp
	if c == nil {
		return
	}
	// A later snapshot, from another donor, is never behind this one.
	for c.queue.Len() > 0 && c.queue.At(0).Position < e.Position {
		b := c.queue.Pop()
		c.cost -= int64(b.Cost())
	}
	if c.holding && e.Bytes > c.received {
		stack.Down(s.port, membership.Credit{By: s.name, Bytes: int(e.Bytes - c.received)})
	}
	c.received = e.Bytes
	s.pace()
}

// Restored has a sequence that waits go on from a position, a step in each turn.
func (s *Sequence) Restored(position uint64) {
	c := s.catchUp
	if s.Position, c.restored = position, true; c.holding {
		stack.Down(s.port, layers.Hold{By: s.name})
	}
	s.replayer.Schedule()
}

// Finish delivers at once all that Restored has left.
func (s *Sequence) Finish() { s.replay(1 << 62) }

// replay delivers a step more than has arrived, so it ends however fast the
// group writes; the senders wait for its acknowledgements as for anyone's.
func (s *Sequence) replay(step uint64) {
	c := s.catchUp
	if c == nil || !c.restored {
		return
	}
	for done := uint64(0); c.queue.Len() > 0 && done < c.arrived+step; {
		b := c.queue.Pop()
		done += b.Count
		s.deliver(&b)
	}
	if c.arrived = 0; c.queue.Len() > 0 {
		s.replayer.Schedule()
		return
	}
	s.catchUp = nil
	if c.caughtUp != nil {
		stack.Down(s.port, *c.caughtUp)
	}
	s.ready()
}
