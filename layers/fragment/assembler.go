package fragment

import (
	"fmt"
	"slices"

	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const (
	// maxIncomplete bounds the messages in an assembler. A member has one for each sender of its view
	// at most. A joiner that replays broadcasts also has those of senders that left in mid-message.
	maxIncomplete = 16 * view.MaxMembers
	// growth is the factor by which a message's buffer grows. It bounds the memory that a message
	// takes ahead of its fragments, and has only a seventh of the message copied twice.
	growth = 8
)

// An incomplete message is one of which the first fragments have arrived. Its data only grows, so
// a copy of the struct stays as it was.
type incomplete struct {
	from view.ID
	size int
	data []byte
}

// extend appends data, which must not pass the end of the message.
func (m *incomplete) extend(data []byte) {
	needed := len(m.data) + len(data)
	if needed > cap(m.data) {
		capacity := m.size
		for capacity/growth >= needed {
			capacity /= growth
		}
		m.data = append(make([]byte, 0, capacity), m.data...)
	}
	m.data = append(m.data, data...)
}

// An assembler puts large messages together, one for each sender. The zero value is empty.
type assembler struct {
	messages []incomplete // in the order in which they began
}

// declareBounds must be called in Attach. What names the messages, in the plural.
func (a *assembler) declareBounds(p *stack.Port, what string) {
	p.Bound("incomplete "+what, maxIncomplete, func() int { return len(a.messages) })
	p.Bound("bytes of one of the incomplete "+what, maxSize, func() int {
		longest := 0
		for _, m := range a.messages {
			longest = max(longest, len(m.data))
		}
		return longest
	})
}

func (a *assembler) find(from view.ID) *incomplete {
	for i := range a.messages {
		if a.messages[i].from == from {
			return &a.messages[i]
		}
	}
	return nil
}

// begin starts a message. The pointer is valid until the next message begins or is dropped.
func (a *assembler) begin(from view.ID, size int) (*incomplete, error) {
	if len(a.messages) == maxIncomplete {
		return nil, fmt.Errorf("more than %d messages are incomplete", maxIncomplete)
	}
	a.messages = append(a.messages, incomplete{from: from, size: size})
	return &a.messages[len(a.messages)-1], nil
}

// has reports whether a fragment has been added already.
func (a *assembler) has(from view.ID, f fragment) bool {
	m := a.find(from)
	return m != nil && m.size == f.size && f.end() <= len(m.data)
}

// add takes a sender's next fragment. If that is the last, it returns the message.
func (a *assembler) add(from view.ID, f fragment) (stack.Message, error) {
	m := a.find(from)
	if m == nil {
		var err error
		m, err = a.begin(from, f.size)
		if err != nil {
			return stack.Message{}, err
		}
	}
	if f.size != m.size || f.offset != len(m.data) {
		return stack.Message{}, fmt.Errorf("a fragment at offset %d of %d bytes came in place of offset %d of %d",
			f.offset, f.size, len(m.data), m.size)
	}
	m.extend(f.data)
	if !f.isLast() {
		return stack.Message{}, nil
	}
	msg := stack.NewMessage(m.data)
	a.drop(from)
	return msg, nil
}

func (a *assembler) drop(from view.ID) {
	a.messages = slices.DeleteFunc(a.messages, func(m incomplete) bool { return m.from == from })
}

// dropDeparted drops the messages of the senders that are not in a view.
func (a *assembler) dropDeparted(v view.View) {
	a.messages = slices.DeleteFunc(a.messages, func(m incomplete) bool { return !v.Has(m.from) })
}
