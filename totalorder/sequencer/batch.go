package sequencer

import (
	"encoding/binary"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// Kinds of message.
const (
	kindSubmit  = iota + 1 // a Send: then first, count and the data
	kindOrdered            // a Cast: then position, sender, first, count and the data
)

// A batch is consecutive messages of one sender.
type batch struct {
	sender   view.ID
	first    uint64 // how many messages the sender has broadcast before
	count    uint64
	position uint64 // how many messages are ordered before it
	data     []byte // each message after its length
}

func (b *batch) add(msg *stack.Message) {
	b.data = msg.AppendTo(binary.AppendUvarint(b.data, uint64(msg.Len())))
	b.count++
}

func (b *batch) cost() int { return len(b.data) + 256 }

// next splits the first message off data.
func next(data []byte) (msg, rest []byte, ok bool) {
	size, n := binary.Uvarint(data)
	if n <= 0 || size > uint64(len(data)-n) {
		return nil, nil, false
	}
	end := n + int(size)
	return data[n:end:end], data[end:], true
}

// parse fills in b from what follows the kind, position and sender.
func (b *batch) parse(msg stack.Message) bool {
	if !codec.Pop(&msg, &b.first, &b.count) {
		return false
	}
	b.data = msg.Bytes()
	rest, ok := b.data, b.count > 0
	for i := uint64(0); ok && i < b.count; i++ {
		_, rest, ok = next(rest)
	}
	return ok && len(rest) == 0
}

func (b *batch) message(headers ...uint64) stack.Message {
	msg := stack.NewMessage(b.data)
	codec.Push(&msg, b.first, b.count)
	codec.Push(&msg, headers...)
	return msg
}
