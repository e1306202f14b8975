package fragment

import (
	"errors"
	"fmt"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

// Kinds of message. Raft stores the first two.
const (
	kindWhole    = layers.Passing
	kindFragment = 1 // carries the message's size, the fragment's offset in it, and the data
	kindAbandon  = 2 // a Cast that carries nothing
	kindCredit   = 3 // a Send that carries a number of bytes
)

const (
	// maxSize bounds a message with the headers of the layers above.
	maxSize = MaxMessage + layers.MaxHeaders
	// fragmentSize is the size of every fragment of a message but the last.
	fragmentSize = layers.MaxChunk
)

// isLarge reports whether a message goes in fragments.
func isLarge(msg *stack.Message) bool { return msg.Len() > layers.MaxPayload }

func checkSize(msg *stack.Message) error {
	if msg.Len() > maxSize {
		return fmt.Errorf("a message of %d bytes is over the limit of %d", msg.Len(), MaxMessage)
	}
	return nil
}

// whole marks a message that is not large.
func whole(msg stack.Message) stack.Message {
	msg.Push(kindWhole)
	return msg
}

// A fragment is a part of a large message.
type fragment struct {
	size   int // of the message
	offset int
	data   []byte
}

func (f fragment) end() int { return f.offset + len(f.data) }

func (f fragment) isLast() bool { return f.end() == f.size }

func (f fragment) message() stack.Message {
	msg := stack.NewMessage(f.data)
	codec.Push(&msg, kindFragment, uint64(f.size), uint64(f.offset))
	return msg
}

// cut returns the fragment at an offset of a message. It copies only a fragment that has headers.
func cut(msg *stack.Message, offset int) fragment {
	f := fragment{size: msg.Len(), offset: offset}
	end := min(offset+fragmentSize, f.size)
	headers, payload := msg.Split(nil)
	if offset >= len(headers) {
		f.data = payload[offset-len(headers) : end-len(headers)]
		return f
	}
	f.data = make([]byte, end-offset)
	copied := copy(f.data, headers[offset:])
	copy(f.data[copied:], payload)
	return f
}

// parseFragment decodes a message whose kind has been popped.
func parseFragment(msg stack.Message) (fragment, error) {
	var size, offset uint64
	ok := codec.Pop(&msg, &size, &offset)
	if !ok {
		return fragment{}, errors.New("a fragment's header is cut short")
	}
	if size > maxSize {
		return fragment{}, fmt.Errorf("a fragment's message has %d bytes, over the limit of %d", size, maxSize)
	}
	data := msg.Bytes()
	if offset >= size || uint64(len(data)) != min(fragmentSize, size-offset) {
		return fragment{}, fmt.Errorf("a message of %d bytes has no fragment of %d at offset %d",
			size, len(data), offset)
	}
	return fragment{size: int(size), offset: int(offset), data: data}, nil
}

// popKind removes the kind from the front of a message.
func popKind(msg *stack.Message) (uint64, error) {
	kind, ok := msg.Pop()
	if !ok {
		return 0, errors.New("it has no kind")
	}
	return kind, nil
}

func unknownKind(kind uint64) error { return fmt.Errorf("its kind, %d, is unknown", kind) }
