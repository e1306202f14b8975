package reliable

import (
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/stack"
)

// windowSize bounds the bytes that a link has handed to the transport and not seen acknowledged.
// One message may take a link over it.
const windowSize = 4 << 20

// An entry is a message with a sequence number: data or a keepalive.
type entry struct {
	kind uint64
	msg  stack.Message
}

// A sendWindow numbers a link's outgoing messages, and keeps them until they are acknowledged.
// Its sizes in bytes are sums of [codec.Cost].
type sendWindow struct {
	queue    queue.Queue[entry] // the messages from number acked+1 on
	acked    uint64             // the number of the last message that the peer has acknowledged
	sent     int                // how many messages at the front of the queue are in flight
	inFlight int                // the size of the messages in flight
	backlog  int                // the size of the whole queue
}

func (w *sendWindow) empty() bool { return w.queue.Len() == 0 }

// last returns the number of the last message that has been pushed.
func (w *sendWindow) last() uint64 { return w.acked + uint64(w.queue.Len()) }

func (w *sendWindow) push(e *entry) {
	w.backlog += codec.Cost(&e.msg)
	w.queue.Push(*e)
}

// canSend reports whether a message waits to be sent, and the window has room for it.
func (w *sendWindow) canSend() bool { return w.sent < w.queue.Len() && w.inFlight < windowSize }

// sendNext counts the next message as in flight, and returns it with its number. The caller must
// not change the entry.
func (w *sendWindow) sendNext() (e *entry, seq uint64) {
	e = w.queue.At(w.sent)
	w.sent++
	w.inFlight += codec.Cost(&e.msg)
	return e, w.acked + uint64(w.sent)
}

// acknowledge drops the messages up to number ack, which must not be above last.
func (w *sendWindow) acknowledge(ack uint64) {
	for ; w.acked < ack; w.acked++ {
		e := w.queue.Pop()
		cost := codec.Cost(&e.msg)
		w.backlog -= cost
		if w.sent > 0 { // after a rewind, a message that is not in flight may be acknowledged
			w.sent--
			w.inFlight -= cost
		}
	}
}

// rewind has every message that is not acknowledged sent again.
func (w *sendWindow) rewind() { w.sent, w.inFlight = 0, 0 }

// discard drops every message.
func (w *sendWindow) discard() { *w = sendWindow{acked: w.acked} }
