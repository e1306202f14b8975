package reliable

import (
	"net/netip"
	"time"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const (
	// window bounds the bytes that a link has handed to the transport and not
	// seen acknowledged; it may be passed by one message.
	window = 4 << 20
	// ackAfter is how much may arrive before an acknowledgement is sent for
	// its own sake, rather than with a message or at the next tick.
	ackAfter = window / 8
	// quickRedials is how often a link that has just worked is made again
	// without waiting for a tick. A dying process may accept one connection
	// more before its port closes.
	quickRedials = 3
)

type entry struct {
	kind uint64
	msg  stack.Message
}

type link struct {
	id     view.ID
	addr   netip.AddrPort
	listed bool

	// The queue holds the messages from number acked+1 on. The first sent of
	// them are with the transport.
	queue    queue.Queue[entry]
	acked    uint64
	sent     int
	inFlight int // cost of those
	backlog  int // cost of the whole queue
	waiting  bool
	redials  int
	last     uint64 // the last message that a Shutdown waits for

	received uint64
	owed     int // cost of what has arrived since the last acknowledgement

	silence       int       // ticks without progress, while something was outstanding
	inflow        int       // bytes received since the last keepalive was due
	foreignInflow int       // those of them that were no whole message of this link
	heard         time.Time // when anything last came
	unheard       int       // ticks since then
	rumoured      bool      // since then
	vacant        bool
	gone          bool // for good
	suspected     bool // as last reported
	severed       bool // the same, of gone
}

func (l *layer) enqueue(k *link, e entry) {
	if k.gone {
		return
	}
	if k.backlog += codec.Cost(&e.msg); k.backlog > layers.MaxBacklog {
		l.port.Log().Warn("giving up a peer that is too far behind", "peer", k.addr, "bytes", k.backlog)
		l.abandon(k)
		return
	}
	k.queue.Push(e)
	l.pump(k)
}

// abandon ends a link that can never be complete again.
func (l *layer) abandon(k *link) {
	k.gone, k.queue, k.sent, k.inFlight, k.backlog = true, queue.Queue[entry]{}, 0, 0, 0
	l.judge(k)
}

func (l *layer) pump(k *link) {
	for !k.waiting && k.sent < k.queue.Len() && k.inFlight < window {
		e := *k.queue.At(k.sent)
		k.sent++
		k.inFlight += codec.Cost(&e.msg)
		e.msg.Push(k.acked + uint64(k.sent))
		l.transmit(k, e.kind, e.msg)
	}
}

// rewind arranges for all that is unacknowledged to be sent again.
func (l *layer) rewind(k *link) {
	k.sent, k.inFlight = 0, 0
	if k.waiting = k.redials == 0 || k.vacant; k.waiting {
		return
	}
	k.redials--
	if k.queue.Len() == 0 && k.listed {
		l.enqueue(k, entry{kind: kindKeepalive}) // to learn at once whether the peer is dead
	}
	l.pump(k)
}

func (l *layer) acknowledge(k *link) { l.transmit(k, kindAck, stack.Message{}) }

func (l *layer) transmit(k *link, kind uint64, msg stack.Message) {
	codec.Push(&msg, kind, uint64(l.self), uint64(k.id), k.received)
	k.owed = 0
	stack.Down(l.port, layers.Datagram{Peer: k.addr, Msg: msg})
}

func (l *layer) receive(k *link, kind uint64, msg stack.Message) {
	ack, ok := msg.Pop()
	if !ok || ack > k.acked+uint64(k.queue.Len()) {
		return
	}
	var flags uint64
	if kind == kindAck {
		flags, _ = msg.Pop()
	} else if seq, ok := msg.Pop(); ok {
		// A duplicate is owed an answer too: the first one may have been lost.
		k.owed += codec.Cost(&msg)
		if seq == k.received+1 {
			k.received++
			k.inflow += msg.Len()
			if kind == kindData {
				stack.Up(l.port, layers.Receive{From: k.id, Msg: msg})
			}
		}
	}
	if ack > k.acked {
		l.advance(k, ack)
	}
	if flags&flagReceiving != 0 && !k.suspected {
		k.silence = 0
	}
	l.hear(k)
	if k.owed >= ackAfter || flags&flagPing != 0 {
		l.acknowledge(k)
	}
}

func (l *layer) advance(k *link, ack uint64) {
	for ; k.acked < ack; k.acked++ {
		e := k.queue.Pop()
		cost := codec.Cost(&e.msg)
		k.backlog -= cost
		if k.sent > 0 {
			k.sent--
			k.inFlight -= cost
		}
	}
	k.silence, k.vacant, k.waiting, k.redials = 0, false, false, quickRedials
	l.pump(k)
}
