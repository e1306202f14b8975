package reliable

import (
	"net/netip"
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/timeouts"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// Kinds of frame. Each goes on with the sender's and the receiver's ID.
const (
	kindData      = iota + 1 // then ack, seq and the message
	kindKeepalive            // then ack and seq
	kindAck                  // then ack, and any flags
	kindGone                 // the sender is no more, or has closed the link
)

// Flags of an acknowledgement. The first release sends none, and ignores them.
const (
	// flagPing asks for an acknowledgement at once.
	flagPing = 1 << iota
	// flagReceiving says that bytes keep arriving from the peer. On a slow link its
	// keepalives may wait behind seconds of another layer's datagrams.
	flagReceiving
)

const (
	// keepaliveTicks paces keepalives, acknowledgements and redials.
	keepaliveTicks = 2

	// maxGuests bounds the links opened by peers that are not listed yet. They
	// are those who have seen the next view first.
	maxGuests = 2 * view.MaxMembers
	// maxClosed bounds the memory of closed links. It only has to outlast the
	// few seconds that an excluded peer takes to notice.
	maxClosed = 8 * view.MaxMembers
)

type layer struct {
	port     *stack.Port
	timeouts timeouts.Timeouts
	self     view.ID
	links    []*link // oldest first
	byID     map[view.ID]*link
	closed   []view.ID
	verdict  *stack.Timer // runs judgeAll
	leaving  bool         // a Shutdown waits for the links to drain
}

// New returns the layer.
func New() stack.Layer { return &layer{byID: map[view.ID]*link{}} }

func (*layer) Spec() stack.Spec {
	return stack.Spec{
		Name:     "reliable",
		Needs:    []stack.Guarantee{layers.Links},
		Provides: []stack.Guarantee{layers.Reliable},
	}
}

func (l *layer) Attach(p *stack.Port) error {
	l.port = p
	stack.OnDown(p, l.onPeers)
	stack.OnDown(p, l.onSend)
	stack.OnDown(p, func(d layers.Datagram) {
		d.Msg.Push(layers.Passing)
		stack.Down(p, d)
	})
	stack.OnDown(p, l.onShutdown)
	stack.OnUp(p, l.onDatagram)
	stack.OnUp(p, l.onLinkDown)
	stack.OnUp(p, l.onRumour)
	stack.OnUp(p, func(a layers.Arriving) {
		l.hearFrom(a.Peer, a.Bytes)
		stack.Up(p, a)
	})
	p.Bound("links", view.MaxMembers+maxGuests, func() int { return len(l.links) })
	p.Bound("bytes in flight on one link", window+codec.MaxCost, func() (most int) {
		for _, k := range l.links {
			most = max(most, k.inFlight)
		}
		return most
	})
	l.verdict = p.NewTimer(l.judgeAll)
	keeper, listener := p.NewTimer(l.keepAlive), p.NewTimer(l.listen)
	stack.OnUp(p, func(b layers.Bound) {
		l.timeouts = timeouts.From(b.SuspectAfter)
		keeper.Every(keepaliveTicks * l.timeouts.Tick)
		listener.Every(l.timeouts.Tick)
		stack.Up(p, b)
	})
	return nil
}

func (l *layer) onPeers(e layers.Peers) {
	if e.Self != l.self {
		l.self, l.links, l.closed = e.Self, nil, nil
		clear(l.byID)
	}
	listed := map[view.ID]bool{}
	for _, m := range e.Others {
		listed[m.ID] = true
		k := l.byID[m.ID]
		if k == nil {
			k = l.open(m.ID, m.Addr)
			k.gone = slices.Contains(l.closed, m.ID)
		}
		k.addr, k.listed = m.Addr, true
		l.judge(k)
	}
	for _, k := range slices.Clone(l.links) {
		if k.listed && !listed[k.id] {
			l.close(k)
		}
	}
	stack.Down(l.port, e)
}

func (l *layer) open(id view.ID, addr netip.AddrPort) *link {
	k := &link{id: id, addr: addr, redials: quickRedials, heard: l.port.Now()}
	l.links = append(l.links, k)
	l.byID[id] = k
	return k
}

func (l *layer) close(k *link) {
	stack.Down(l.port, layers.Datagram{Peer: k.addr, Msg: codec.Header(kindGone, uint64(l.self), uint64(k.id))})
	delete(l.byID, k.id)
	l.links = slices.DeleteFunc(l.links, func(o *link) bool { return o == k })
	l.closed = append(l.closed[max(0, len(l.closed)+1-maxClosed):], k.id)
}

// admitGuest opens a link for a peer that is not listed, at the expense of the
// oldest such link if there are too many.
func (l *layer) admitGuest(id view.ID, addr netip.AddrPort) *link {
	guests := slices.DeleteFunc(slices.Clone(l.links), func(k *link) bool { return k.listed })
	if len(guests) >= maxGuests {
		l.close(guests[0])
	}
	return l.open(id, addr)
}

func (l *layer) onSend(e layers.Send) {
	if k := l.byID[e.To]; k != nil {
		l.enqueue(k, entry{kindData, e.Msg})
	}
}

func (l *layer) onDatagram(d layers.Datagram) {
	kind, ok := d.Msg.Pop()
	if ok && kind == layers.Passing {
		l.hearFrom(d.Peer, d.Msg.Len())
		stack.Up(l.port, d)
		return
	}
	var from, to uint64
	if !ok || kind > kindGone || !codec.Pop(&d.Msg, &from, &to) {
		return
	}
	k, forMe := l.byID[view.ID(from)], view.ID(to) == l.self && l.self != 0
	switch {
	case kind == kindGone:
		if forMe && k != nil {
			l.abandon(k)
		}
	case !forMe, k == nil && slices.Contains(l.closed, view.ID(from)), k != nil && k.gone:
		stack.Down(l.port, layers.Datagram{Peer: d.Peer, Msg: codec.Header(kindGone, to, from)})
	case k == nil:
		l.receive(l.admitGuest(view.ID(from), d.Peer), kind, d.Msg)
	default:
		l.receive(k, kind, d.Msg)
	}
	l.finishLeaving()
}

func (l *layer) onLinkDown(e layers.LinkDown) {
	for _, k := range l.links {
		if k.addr == e.Peer {
			k.vacant = k.vacant || e.Cause != layers.Broken
			l.rewind(k)
			l.judge(k)
		}
	}
	stack.Up(l.port, e)
	l.finishLeaving()
}

func (l *layer) keepAlive() {
	for _, k := range l.links {
		if k.gone {
			continue
		}
		idle := k.queue.Len() == 0
		switch {
		case idle && k.listed:
			l.enqueue(k, entry{kind: kindKeepalive})
		case !idle && (k.inflow < busyInflow || k.redials < quickRedials):
			k.silence += keepaliveTicks
		case !k.suspected:
			k.silence = 0
		}
		receiving := k.foreignInflow >= steadyInflow
		k.waiting, k.inflow, k.foreignInflow = false, 0, 0
		l.pump(k)
		switch {
		case receiving:
			l.transmit(k, kindAck, codec.Header(flagReceiving))
		case k.owed > 0, !idle && !k.suspected: // so that the peer always hears something
			l.acknowledge(k)
		}
		l.judge(k)
	}
	l.finishLeaving()
}

// onShutdown waits until the last messages have arrived: a leaver may be the
// only one who knows the view without it.
func (l *layer) onShutdown(stack.Shutdown) {
	l.leaving = true
	for _, k := range l.links {
		k.last = k.acked + uint64(k.queue.Len())
	}
	l.finishLeaving()
}

func (l *layer) finishLeaving() {
	if l.leaving && !slices.ContainsFunc(l.links, func(k *link) bool { return k.listed && !k.suspected && k.acked < k.last }) {
		l.leaving = false
		stack.Down(l.port, stack.Shutdown{})
	}
}
