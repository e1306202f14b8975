// Package batch is how the order layers pack a sender's broadcasts, and keep
// them until they are delivered.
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
	First  uint64 // how many messages the sender has broadcast before
	Count  uint64
	Again  bool          // it has been delivered before, in another place
	body   stack.Message // each message after its length
}

// Cost is what the batch counts against a bound in bytes.
func (b *Batch) Cost() int { return b.body.Len() + 256 }

// Detach gives the batch a copy of its messages.
func (b *Batch) Detach() { b.body = stack.NewMessage(b.body.AppendTo(make([]byte, 0, b.body.Len()))) }

// next splits the first message off body.
func next(body *stack.Message) (msg stack.Message, ok bool) {
	size, ok := body.Pop()
	switch left := uint64(body.Len()); {
	case !ok || size > left:
		return msg, false
	case size == left: // it may have headers still, and is not copied for that
		msg, *body = *body, msg
		return msg, true
	}
	data := body.Bytes()
	*body = stack.NewMessage(data[size:])
	return stack.NewMessage(data[:size:size]), true
}

// Message returns the given headers, then First, Count and the messages.
func (b *Batch) Message(headers ...uint64) stack.Message {
	msg := b.body
	codec.Push(&msg, b.First, b.Count)
	codec.Push(&msg, headers...)
	return msg
}

// Parse fills in b, except for Sender, from a Message without its headers.
func (b *Batch) Parse(msg stack.Message) bool {
	ok := codec.Pop(&msg, &b.First, &b.Count) && b.Count > 0
	b.body = msg
	for i := uint64(0); ok && i < b.Count; i++ {
		_, ok = next(&msg)
	}
	return ok && msg.Len() == 0
}

// NewDeliveries returns an order layer's count of messages delivered.
func NewDeliveries(p *stack.Port) *stack.Counter {
	return p.NewCounter("deliveries_total", "Messages delivered in total order. One may hold many commands.")
}

// Deliver sends the messages up, at the positions that follow after.
func (b *Batch) Deliver(p *stack.Port, after uint64) {
	rest := b.body
	for i := range b.Count {
		msg, _ := next(&rest)
		stack.Up(p, totalorder.Deliver{Position: after + i + 1, From: b.Sender, Msg: msg, Again: b.Again})
	}
}
