package reliable

import (
	"net/netip"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const (
	// ackAfter is how many bytes may arrive before an acknowledgement is sent for
	// its own sake, rather than with a message or at the next tick.
	ackAfter = windowSize / 8
	// quickRedials is how many times a link that has just worked is redialled
	// without waiting for a tick. A dying process may accept one connection
	// more before its port closes.
	quickRedials = 3
)

// A link is this process's end of the exchange with one incarnation of a peer.
type link struct {
	id     view.ID
	addr   netip.AddrPort
	listed bool // the peer is in Peers; otherwise it is a guest
	gone   bool // the link will never carry anything again

	// Sending.
	out         sendWindow
	backingOff  bool   // the connection has failed, and nothing is sent until the next keepalive is due
	redialsLeft int    // of quickRedials
	drainUpTo   uint64 // the last message that a Shutdown waits for

	// Receiving.
	received     uint64 // the number of the last message that has arrived in order
	unackedBytes int    // the cost of what has arrived since this end last sent an acknowledgement
	inflow       int    // the bytes that have arrived since the last keepalive was due
	otherInflow  int    // the part of inflow that was another layer's, or an unfinished datagram

	// Failure detection.
	detector        detector
	suspected       bool // as last reported to the layers above
	reportedSevered bool
}

// enqueue adds a message to a link, and sends it if the window allows.
func (l *layer) enqueue(k *link, e entry) {
	if k.gone {
		return
	}
	k.out.push(&e)
	if k.out.backlog > layers.MaxBacklog {
		l.port.Log().Warn("giving up a peer that is too far behind", "peer", k.addr, "bytes", k.out.backlog)
		l.abandon(k)
		return
	}
	l.sendQueued(k)
}

// abandon ends a link that can never deliver all its messages.
func (l *layer) abandon(k *link) {
	k.gone = true
	k.out.discard()
	l.updateSuspicion(k)
}

// sendQueued sends as many of a link's waiting messages as its window allows.
func (l *layer) sendQueued(k *link) {
	for !k.backingOff && k.out.canSend() {
		e, seq := k.out.sendNext()
		msg := e.msg // the queued message must stay without headers
		msg.Push(seq)
		l.transmit(k, e.kind, msg)
	}
}

// retransmit sends all unacknowledged messages again after a connection has failed, either at once
// or when the next keepalive is due.
func (l *layer) retransmit(k *link) {
	k.out.rewind()
	k.backingOff = k.redialsLeft == 0 || k.detector.refused
	if k.backingOff {
		return
	}
	k.redialsLeft--
	if k.out.empty() && k.listed {
		l.enqueue(k, entry{kind: kindKeepalive}) // to learn at once whether the peer is dead
	}
	l.sendQueued(k)
}

func (l *layer) sendAck(k *link) { l.transmit(k, kindAck, stack.Message{}) }

// transmit sends one frame. Every frame that it sends carries an acknowledgement.
func (l *layer) transmit(k *link, kind uint64, msg stack.Message) {
	codec.Push(&msg, kind, uint64(l.self), uint64(k.id), k.received)
	k.unackedBytes = 0
	stack.Down(l.port, layers.Datagram{Peer: k.addr, Msg: msg})
}

// receive handles a frame of data, a keepalive or an ack, whose kind and IDs have been popped.
func (l *layer) receive(k *link, kind uint64, msg stack.Message) {
	ack, ok := msg.Pop()
	if !ok || ack > k.out.last() {
		return
	}
	var flags uint64
	if kind == kindAck {
		flags, _ = msg.Pop()
	} else {
		l.deliver(k, kind, &msg)
	}
	if ack > k.out.acked {
		l.onAck(k, ack)
	}
	if flags&flagReceiving != 0 && !k.suspected {
		k.detector.unackedTicks = 0
	}
	l.hear(k)
	if k.unackedBytes >= ackAfter || flags&flagPing != 0 {
		l.sendAck(k)
	}
}

// deliver takes in a numbered message if it is the next one, and passes it up if it is data.
func (l *layer) deliver(k *link, kind uint64, msg *stack.Message) {
	seq, ok := msg.Pop()
	if !ok {
		return
	}
	// A duplicate needs an acknowledgement too, since the first one may have been lost.
	k.unackedBytes += codec.Cost(msg)
	if seq != k.received+1 {
		return
	}
	k.received++
	k.inflow += msg.Len()
	if kind == kindData {
		stack.Up(l.port, layers.Receive{From: k.id, Msg: *msg})
	}
}

// onAck handles an acknowledgement of new messages, which shows that the link works both ways.
func (l *layer) onAck(k *link, ack uint64) {
	k.out.acknowledge(ack)
	k.detector.acknowledged()
	k.backingOff = false
	k.redialsLeft = quickRedials
	l.sendQueued(k)
}
