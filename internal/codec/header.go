package codec

import (
	"encoding/binary"
	"slices"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

// Push puts numbers in front of m, so that the first is popped first.
func Push(m *stack.Message, fields ...uint64) {
	for _, v := range slices.Backward(fields) {
		m.Push(v)
	}
}

// Header returns a message that holds only the given numbers.
func Header(fields ...uint64) stack.Message {
	var m stack.Message
	Push(&m, fields...)
	return m
}

// Flag returns 1 for true, and 0 for false.
func Flag(b bool) uint64 {
	if b {
		return 1
	}
	return 0
}

// Pop fills fields from the front of m. It reports false if m is too short.
func Pop(m *stack.Message, fields ...*uint64) bool {
	for _, f := range fields {
		var ok bool
		*f, ok = m.Pop()
		if !ok {
			return false
		}
	}
	return true
}

// Cut reads a length from the front of data, and splits off that many bytes. If they are not all
// there, it reports false and returns data whole.
func Cut(data []byte) (first, rest []byte, ok bool) {
	size, n := binary.Uvarint(data)
	if n <= 0 || size > uint64(len(data)-n) {
		return nil, data, false
	}
	end := n + int(size)
	return data[n:end:end], data[end:], true
}

// Cost is what a queued message counts against a bound in bytes: its length
// and its bookkeeping, so that many tiny messages are bounded too.
func Cost(m *stack.Message) int { return m.Len() + overhead }

const (
	overhead = 192
	// MaxCost is the cost of the largest message.
	MaxCost = layers.MaxMessage + overhead
)

// PassSends marks each Send of the layers above as [layers.Passing]. A layer that has messages of
// its own calls it in Attach.
func PassSends(p *stack.Port) {
	stack.OnDown(p, func(s layers.Send) {
		s.Msg.Push(layers.Passing)
		stack.Down(p, s)
	})
}
