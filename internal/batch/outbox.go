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
	// maxBatchSize is the size at which a batch is closed.
	maxBatchSize = 64 << 10
	// A message of largeMessage bytes or more is a batch by itself, which saves copying it.
	largeMessage = 8 << 10
	// GroupWindow bounds the bytes that wait at the leader. It is shared among the senders. A
	// sender is congested once its undelivered batches exceed its share, or maxWindow.
	GroupWindow = 16 << 20
	maxWindow   = 2 << 20
	// MaxCost bounds [Outbox.Cost].
	MaxCost = layers.MaxBacklog + codec.MaxCost
)

// An Outbox holds one incarnation's broadcasts until it has delivered them. The
// zero value is empty.
type Outbox struct {
	open      Batch              // the batch that is being filled
	openBody  []byte             // the messages of open
	sizeHint  int                // the size of the last body, to allocate the next
	pending   queue.Queue[Batch] // the closed batches, oldest first
	submitted int                // how many of pending have gone to the leader
	cost      int                // the total cost of pending
}

// Add takes a broadcast. An error is the fault of the layers above.
func (o *Outbox) Add(msg *stack.Message) error {
	size := msg.Len()
	switch {
	case size > layers.MaxPayload+layers.MaxHeaders:
		return fmt.Errorf("a broadcast of %d bytes is over the limit of %d", size, layers.MaxPayload)
	case o.cost > layers.MaxBacklog:
		return errors.New("too many broadcasts are waiting; the layer above must heed layers.Congestion")
	case size >= largeMessage:
		o.Close()
		o.open.body = *msg
		o.open.Count = 1
		o.open.body.Push(uint64(size))
		o.enqueueOpen()
		return nil
	case len(o.openBody)+size > maxBatchSize:
		o.Close()
	}
	if o.open.Count == 0 {
		o.openBody = make([]byte, 0, max(size+8, o.sizeHint))
	}
	o.openBody = binary.AppendUvarint(o.openBody, uint64(size))
	o.openBody = msg.AppendTo(o.openBody)
	o.open.Count++
	return nil
}

// Close ends the batch that is being filled.
func (o *Outbox) Close() {
	if o.open.Count == 0 {
		return
	}
	o.open.body = stack.NewMessage(o.openBody)
	o.sizeHint = min(len(o.openBody), maxBatchSize)
	o.openBody = nil
	o.enqueueOpen()
}

// enqueueOpen moves the open batch to pending, and starts an empty one.
func (o *Outbox) enqueueOpen() {
	o.pending.Push(o.open)
	o.cost += o.open.Cost()
	o.open = Batch{First: o.open.First + o.open.Count}
}

// Submit returns the next closed batch that has not gone to the leader, or nil.
// The pointer is valid until the outbox next changes.
func (o *Outbox) Submit() *Batch {
	if o.submitted == o.pending.Len() {
		return nil
	}
	o.submitted++
	return o.pending.At(o.submitted - 1)
}

// Rewind makes [Outbox.Submit] start again from the oldest batch.
func (o *Outbox) Rewind() { o.submitted = 0 }

// Retire drops the oldest batch, which has been delivered.
func (o *Outbox) Retire() {
	if o.pending.Len() == 0 {
		return
	}
	oldest := o.pending.Pop()
	o.cost -= oldest.Cost()
	o.submitted = max(o.submitted-1, 0)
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

// Full reports whether this sender has used up its share of [GroupWindow], and should wait.
func (o *Outbox) Full(senders int) bool {
	share := GroupWindow / max(1, senders)
	return o.cost > min(maxWindow, share)
}
