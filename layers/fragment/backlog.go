package fragment

import (
	"fmt"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

// A waiting message has not been sent, or only in part.
type waiting struct {
	msg    stack.Message
	within uint64 // of a cast
}

// A backlog is the messages that wait to go one way, oldest first. Only the oldest is ever in part
// sent. The zero value is empty.
type backlog struct {
	messages queue.Queue[waiting]
	cost     int // of all the messages, in bytes
	offset   int // of the next fragment of the oldest
}

func (b *backlog) isEmpty() bool { return b.messages.Len() == 0 }

// canSend reports whether the oldest message has anything left to send.
func (b *backlog) canSend() bool {
	return !b.isEmpty() && (b.offset == 0 || b.offset < b.oldest().msg.Len())
}

// canBypass reports whether a new message may go down as it is, without waiting here.
func (b *backlog) canBypass(msg *stack.Message) bool { return b.isEmpty() && !isLarge(msg) }

func (b *backlog) oldest() *waiting { return b.messages.At(0) }

// push adds a message. An error is the fault of the layers above.
func (b *backlog) push(w waiting) error {
	if err := checkSize(&w.msg); err != nil {
		return err
	}
	cost := b.cost + codec.Cost(&w.msg)
	if cost > layers.MaxBacklog {
		return fmt.Errorf("more than %d bytes would wait; the layer above must send less at a time",
			layers.MaxBacklog)
	}
	b.messages.Push(w)
	b.cost = cost
	return nil
}

func (b *backlog) pop() waiting {
	w := b.messages.Pop()
	b.cost -= codec.Cost(&w.msg)
	b.offset = 0
	return w
}

// nextFragment cuts the next fragment from the oldest message, which stays in the backlog.
func (b *backlog) nextFragment() fragment {
	f := cut(&b.oldest().msg, b.offset)
	b.offset = f.end()
	return f
}

// take returns what is to be sent next: a whole message or a fragment. A message leaves the backlog
// with its last fragment.
func (b *backlog) take() stack.Message {
	if !isLarge(&b.oldest().msg) {
		return whole(b.pop().msg)
	}
	f := b.nextFragment()
	if f.isLast() {
		b.pop()
	}
	return f.message()
}
