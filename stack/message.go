package stack

import (
	"encoding/binary"
	"slices"
)

// inlineSize is room for the headers of all the stock layers together.
const inlineSize = 71

// A Message is a payload with a stack of headers in front. Layers push headers
// on the way down and pop them, in reverse, on the way up.
//
// A Message is a value. Copies share the payload, which nobody may change, and
// have headers of their own, so that one message can go to many peers with a
// different header for each. The zero value is an empty message.
type Message struct {
	// The message is the last n bytes of inline, then spill, then body. Spill holds the headers
	// that did not fit in inline, and those of PushBytes.
	inline [inlineSize]byte
	n      uint8
	spill  []byte
	body   []byte
}

// NewMessage returns a message that holds payload, without copying it.
func NewMessage(payload []byte) Message { return Message{body: payload} }

// Len returns the size of the headers and the payload.
func (m *Message) Len() int { return int(m.n) + len(m.spill) + len(m.body) }

// head returns the headers that are in inline.
func (m *Message) head() []byte { return m.inline[inlineSize-int(m.n):] }

// Push puts a number in front of the message. It takes 1 to 10 bytes.
func (m *Message) Push(v uint64) {
	var buf [binary.MaxVarintLen64]byte
	size := binary.PutUvarint(buf[:], v)
	if int(m.n)+size > inlineSize {
		m.spill = slices.Concat(m.head(), m.spill)
		m.n = 0
	}
	m.n += uint8(size)
	copy(m.head(), buf[:size])
}

// Pop removes the number in front. It reports false if there is none.
func (m *Message) Pop() (uint64, bool) {
	if m.n > 0 {
		v, size := binary.Uvarint(m.head())
		m.n -= uint8(size)
		return v, true
	}
	front := m.front()
	v, size := binary.Uvarint(*front)
	if size <= 0 {
		return 0, false
	}
	*front = (*front)[size:]
	return v, true
}

// PushBytes puts a copy of header in front of the message.
func (m *Message) PushBytes(header []byte) {
	m.spill = slices.Concat(header, m.head(), m.spill)
	m.n = 0
	m.Push(uint64(len(header)))
}

// PopBytes removes the header that PushBytes put in front. It reports false if
// there is none. The caller must not change the bytes.
func (m *Message) PopBytes() ([]byte, bool) {
	size, ok := m.Pop()
	if ok && size == 0 {
		return nil, true
	}
	front := m.front()
	if !ok || m.n > 0 || size > uint64(len(*front)) {
		return nil, false
	}
	header := (*front)[:size:size]
	*front = (*front)[size:]
	return header, true
}

// front returns the first slice after inline that may hold anything.
func (m *Message) front() *[]byte {
	if len(m.spill) > 0 {
		return &m.spill
	}
	return &m.body
}

// Split appends the headers to buf, and returns that and the payload.
func (m *Message) Split(buf []byte) (headers, payload []byte) {
	return append(append(buf, m.head()...), m.spill...), m.body
}

// AppendTo appends the headers and the payload to buf.
func (m *Message) AppendTo(buf []byte) []byte {
	headers, payload := m.Split(buf)
	return append(headers, payload...)
}

// Bytes returns the headers and the payload as one slice, which the caller
// must not change. It copies only if headers were pushed and not popped.
func (m *Message) Bytes() []byte {
	if m.n == 0 && len(m.spill) == 0 {
		return m.body
	}
	return m.AppendTo(make([]byte, 0, m.Len()))
}
