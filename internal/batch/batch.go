// Package batch is how the order layers pack a sender's broadcasts, and keep
// them until they are delivered.
package batch

import (
	"encoding/binary"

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
	data   []byte // each message after its length
}

func (b *Batch) add(msg *stack.Message) {
	b.data = msg.AppendTo(binary.AppendUvarint(b.data, uint64(msg.Len())))
	b.Count++
}

// Cost is what the batch counts against a bound in bytes.
func (b *Batch) Cost() int { return len(b.data) + 256 }

// next splits the first message off data.
func next(data []byte) (msg, rest []byte, ok bool) {
	size, n := binary.Uvarint(data)
	if n <= 0 || size > uint64(len(data)-n) {
		return nil, nil, false
	}
	end := n + int(size)
	return data[n:end:end], data[end:], true
}

// Message returns the given headers, then First, Count and the messages.
func (b *Batch) Message(headers ...uint64) stack.Message {
	msg := stack.NewMessage(b.data)
	codec.Push(&msg, b.First, b.Count)
	codec.Push(&msg, headers...)
	return msg
}

// Parse fills in b, except for Sender, from a Message without its headers.
func (b *Batch) Parse(msg stack.Message) bool {
	if !codec.Pop(&msg, &b.First, &b.Count) {
		return false
	}
	b.data = msg.Bytes()
	rest, ok := b.data, b.Count > 0
	for i := uint64(0); ok && i < b.Count; i++ {
		_, rest, ok = next(rest)
	}
	return ok && len(rest) == 0
}

// NewDeliveries returns an order layer's count of messages delivered.
func NewDeliveries(p *stack.Port) *stack.Counter {
	return p.NewCounter("deliveries_total", "Messages delivered in total order. One may hold many commands.")
}

// Deliver sends the messages up, at the positions that follow after.
func (b *Batch) Deliver(p *stack.Port, after uint64) {
	rest := b.data
	for i := range b.Count {
		var msg []byte
		msg, rest, _ = next(rest)
		stack.Up(p, totalorder.Deliver{Position: after + i + 1, From: b.Sender, Msg: stack.NewMessage(msg)})
	}
}
