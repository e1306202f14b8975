package mesh

import (
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

// All amounts in this file are in bytes, as codec.Cost counts them.
const (
	// window bounds the data that a link has been given and the peer has not credited. It may be
	// exceeded by one part. It keeps the link's own backlog small.
	window = 8 << 20
	// creditEvery is how much data a receiver lets arrive before it sends a credit.
	creditEvery = window / 4
	// maxQueued bounds the data that waits for the window. Beyond it, the session is broken off.
	maxQueued = 1 << 30
)

// An outbox holds the data for one peer until the window has room. It splits long messages into parts.
type outbox struct {
	queue  queue.Queue[stack.Message]
	queued int // the cost of the queue

	// These are totals over all sessions of the link.
	sent     uint64
	credited uint64
}

// hasRoomFor reports whether a message of that length may be added. Twice the length is more than
// the parts of a long message cost.
func (o *outbox) hasRoomFor(length int) bool { return o.queued+2*length <= maxQueued }

// add queues a message of the layers above.
func (o *outbox) add(msg stack.Message) {
	length := msg.Len()
	if length <= layers.MaxChunk {
		msg.Push(layers.Passing)
		o.push(msg)
		return
	}

	headers, payload := msg.Split(nil)
	first := stack.NewMessage(headers)
	codec.Push(&first, kindFirstPart, uint64(length))
	o.push(first)
	for len(payload) > 0 {
		n := min(len(payload), layers.MaxChunk)
		part := stack.NewMessage(payload[:n])
		part.Push(kindNextPart)
		o.push(part)
		payload = payload[n:]
	}
}

func (o *outbox) push(msg stack.Message) {
	o.queue.Push(msg)
	o.queued += codec.Cost(&msg)
}

// ready reports whether data waits, and the window has room.
func (o *outbox) ready() bool { return o.queue.Len() > 0 && o.sent-o.credited < window }

// take removes the next message or part, and counts it as sent.
func (o *outbox) take() stack.Message {
	msg := o.queue.Pop()
	cost := codec.Cost(&msg)
	o.queued -= cost
	o.sent += uint64(cost)
	return msg
}

// discard drops the data that waits.
func (o *outbox) discard() {
	o.queue = queue.Queue[stack.Message]{}
	o.queued = 0
}

// An inbox counts the data from one peer, and puts the parts of long messages together.
type inbox struct {
	// These are totals over all sessions of the link.
	arrived  uint64
	credited uint64

	// partial is as much of a long message as has arrived. Its capacity is the whole message's length.
	partial []byte
}

// count records that data has arrived, and returns the credit to send if one is due.
func (in *inbox) count(cost int) (credit uint64, due bool) {
	in.arrived += uint64(cost)
	if in.arrived-in.credited < creditEvery {
		return 0, false
	}
	in.credited = in.arrived
	return in.credited, true
}

// assemble takes in data of the given kind, and returns a message of the layers above if one is complete.
func (in *inbox) assemble(kind uint64, msg stack.Message) (whole stack.Message, complete bool) {
	if kind == layers.Passing {
		return msg, true
	}
	if kind == kindFirstPart {
		length, _ := msg.Pop()
		in.partial = make([]byte, 0, min(length, layers.MaxLong))
	}

	missing := cap(in.partial) - len(in.partial)
	if msg.Len() > missing {
		in.discard()
		return stack.Message{}, false
	}
	in.partial = msg.AppendTo(in.partial)
	if len(in.partial) < cap(in.partial) {
		return stack.Message{}, false
	}
	whole = stack.NewMessage(in.partial)
	in.partial = nil
	return whole, true
}

// discard drops a message that has arrived only in part.
func (in *inbox) discard() { in.partial = nil }
