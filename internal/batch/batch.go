// Package batch has the parts that the order layers share.
//
// A [Batch] is several broadcasts of one sender, which are ordered as a unit. An [Outbox] packs a
// process's broadcasts into batches and keeps them until they are delivered. A [Sender] connects
// an outbox to the stack. A [Sequence] delivers batches once they have their positions.
package batch

import (
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// A Batch is consecutive messages of one sender.
type Batch struct {
	Sender view.ID
	First  uint64        // how many messages the sender broadcast before this batch
	Count  uint64        // how many messages the batch holds
	Again  bool          // the batch has been delivered before, at another position
	body   stack.Message // the messages, each preceded by its length
}

// Cost is what the batch counts against a bound in bytes.
func (b *Batch) Cost() int { return b.body.Len() + 256 }

// Detach copies the batch's messages, so that they no longer share the buffer that they came in.
func (b *Batch) Detach() {
	data := make([]byte, 0, b.body.Len())
	b.body = stack.NewMessage(b.body.AppendTo(data))
}

// popMessage removes the first message from the body of a batch.
func popMessage(body *stack.Message) (msg stack.Message, ok bool) {
	size, ok := body.Pop()
	left := uint64(body.Len())
	if !ok || size > left {
		return stack.Message{}, false
	}
	if size == left {
		// The last message may still have separate headers. Taking it whole avoids a copy.
		msg = *body
		*body = stack.Message{}
		return msg, true
	}
	data := body.Bytes()
	*body = stack.NewMessage(data[size:])
	return stack.NewMessage(data[:size:size]), true
}

// Message encodes the batch as the given headers, then First, Count and the messages.
func (b *Batch) Message(headers ...uint64) stack.Message {
	msg := b.body
	codec.Push(&msg, b.First, b.Count)
	codec.Push(&msg, headers...)
	return msg
}

// Parse fills in b, except for Sender, from a [Batch.Message] whose headers have been removed.
// It reports whether the message is well formed.
func (b *Batch) Parse(msg stack.Message) bool {
	ok := codec.Pop(&msg, &b.First, &b.Count)
	b.body = msg
	if !ok || b.Count == 0 {
		return false
	}
	for range b.Count {
		if _, ok := popMessage(&msg); !ok {
			return false
		}
	}
	return msg.Len() == 0
}

// NewDeliveries returns an order layer's count of messages delivered.
func NewDeliveries(p *stack.Port) *stack.Counter {
	return p.NewCounter("deliveries_total", "Messages delivered in total order. One may hold many commands.")
}

// Deliver sends the messages up. The first has position after+1.
func (b *Batch) Deliver(p *stack.Port, after uint64) {
	rest := b.body
	for i := range b.Count {
		msg, _ := popMessage(&rest)
		stack.Up(p, totalorder.Deliver{Position: after + i + 1, From: b.Sender, Msg: msg, Again: b.Again})
	}
}
