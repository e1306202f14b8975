package batch

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

const (
	// closeAt is where a batch is closed.
	closeAt = 64 << 10
	// A message from aloneAt bytes on is a batch by itself, which saves copying it.
	aloneAt = 8 << 10
	// GroupWindow is shared among the senders, each of which is congested once
	// its undelivered batches pass its share, or maxWindow. That bounds what
	// waits at the leader.
	GroupWindow = 16 << 20
	maxWindow   = 2 << 20
	// MaxCost bounds [Outbox.Cost].
	MaxCost = layers.MaxBacklog + codec.MaxCost
)

// An Outbox holds one incarnation's broadcasts until it has delivered them. The
// zero value is empty.
type Outbox struct {
	open      Batch
	filling   []byte // its body
	sizeHint  int
	pending   queue.Queue[Batch] // closed
	submitted int                // how many of those have gone to the leader
	cost      int                // of pending
}

// Add takes a broadcast. An error is the fault of the layers above.
func (o *Outbox) Add(msg *stack.Message) error {
	size := msg.Len()
	switch {
	case size > layers.MaxPayload+layers.MaxHeaders:
		return fmt.Errorf("a broadcast of %d bytes is over the limit of %d", size, layers.MaxPayload)
	case o.cost > layers.MaxBacklog:
		return errors.New("too many broadcasts are waiting; the layer above must heed layers.Congestion")
	case size >= aloneAt:
		o.Close()
		o.open.body, o.open.Count = *msg, 1
		o.open.body.Push(uint64(size))
		o.push()
		return nil
	case len(o.filling)+size > closeAt:
		o.Close()
	}
	if o.open.Count == 0 {
		o.filling = make([]byte, 0, max(size+8, o.sizeHint))
	}
	o.filling = msg.AppendTo(binary.AppendUvarint(o.filling, uint64(size)))
	o.open.Count++
	return nil
}

// Close ends the batch that is being filled.
func (o *Outbox) Close() {
	if o.open.Count > 0 {
		o.open.body, o.sizeHint, o.filling = stack.NewMessage(o.filling), min(len(o.filling), closeAt), nil
		o.push()
	}
}

func (o *Outbox) push() {
	o.pending.Push(o.open)
	o.cost += o.open.Cost()
	o.open = Batch{First: o.open.First + o.open.Count}
}

// Submit returns the next closed batch that has not gone to the leader, or nil.
// It is good until the outbox next changes.
func (o *Outbox) Submit() *Batch {
	if o.submitted == o.pending.Len() {
		return nil
	}
	o.submitted++
	return o.pending.At(o.submitted - 1)
}

// Rewind has all batches submitted again.
func (o *Outbox) Rewind() { o.submitted = 0 }

// Retire drops the oldest batch, which has been delivered.
func (o *Outbox) Retire() {
	if o.pending.Len() > 0 {
		own := o.pending.Pop()
		o.cost, o.submitted = o.cost-own.Cost(), max(o.submitted-1, 0)
	}
}

// Delivered returns how many messages have been retired.
func (o *Outbox) Delivered() uint64 {
	if o.pending.Len() == 0 {
		return o.open.First
	}
	return o.pending.At(0).First
}

// Empty reports whether every broadcast has been retired.
func (o *Outbox) Empty() bool { return o.pending.Len() == 0 && o.open.Count == 0 }

// Cost returns the bytes of the closed batches.
func (o *Outbox) Cost() int { return o.cost }

// Full reports whether the sender, one of so many, should wait.
func (o *Outbox) Full(senders int) bool { return o.cost > min(maxWindow, GroupWindow/max(1, senders)) }
