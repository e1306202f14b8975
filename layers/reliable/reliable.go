package reliable

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/internal/timeouts"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// The kinds of frame. The kind is followed by the sender's and the receiver's ID.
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

	// maxGuests bounds the links opened by peers that are not listed yet. Such peers
	// have seen the next view before this process has.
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
	closed   []view.ID    // the peers of closed links, oldest first
	recheck  *stack.Timer // runs updateSuspicions between two ticks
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
	stack.NoneBelow[layers.Send](p)
	stack.NoneBelow[layers.Receive](p)
	p.OnStart(l.warnOfBypassedLayers)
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
		l.hearOther(a.Peer, a.Bytes)
		stack.Up(p, a)
	})
	p.Bound("links", view.MaxMembers+maxGuests, func() int { return len(l.links) })
	p.Bound("bytes in flight on one link", windowSize+codec.MaxCost, func() (most int) {
		for _, k := range l.links {
			most = max(most, k.out.inFlight)
		}
		return most
	})
	l.recheck = p.NewTimer(l.updateSuspicions)
	keepalives := p.NewTimer(l.onKeepaliveDue)
	ticks := p.NewTimer(l.onTick)
	stack.OnUp(p, func(b layers.Bound) {
		if err := checkBound(b); err != nil {
			p.Fail(err)
			return
		}
		l.timeouts = timeouts.From(b.SuspectAfter)
		keepalives.Every(keepaliveTicks * l.timeouts.Tick)
		ticks.Every(l.timeouts.Tick)
		stack.Up(p, b)
	})
	return nil
}

// checkBound says how a transport's Bound breaks the contract, since it may be a user's own.
func checkBound(b layers.Bound) error {
	if !b.Addr.IsValid() {
		return errors.New("the transport's Bound has no Addr; give each process one, even if it is made up")
	}
	if err := timeouts.Check(cmp.Or(b.SuspectAfter, timeouts.Default)); err != nil {
		return fmt.Errorf("the SuspectAfter in the transport's Bound: %w", err)
	}
	return nil
}

func (l *layer) onPeers(e layers.Peers) {
	if e.Self != l.self {
		l.self = e.Self
		l.links, l.closed = nil, nil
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
		k.addr = m.Addr
		k.listed = true
		l.updateSuspicion(k)
	}
	for _, k := range slices.Clone(l.links) {
		if k.listed && !listed[k.id] {
			l.close(k)
		}
	}
	stack.Down(l.port, e)
}

func (l *layer) open(id view.ID, addr netip.AddrPort) *link {
	k := &link{id: id, addr: addr, redialsLeft: quickRedials}
	k.detector.heard(l.port.Now())
	l.links = append(l.links, k)
	l.byID[id] = k
	return k
}

func (l *layer) close(k *link) {
	l.sendGone(k.addr, l.self, k.id)
	delete(l.byID, k.id)
	l.links = slices.DeleteFunc(l.links, func(o *link) bool { return o == k })
	if len(l.closed) == maxClosed {
		l.closed = l.closed[1:]
	}
	l.closed = append(l.closed, k.id)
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
	if !ok || kind > kindGone {
		return
	}
	if kind == layers.Passing {
		l.hearOther(d.Peer, d.Msg.Len())
		stack.Up(l.port, d)
		return
	}
	var from, to uint64
	ok = codec.Pop(&d.Msg, &from, &to)
	if !ok {
		return
	}
	l.onFrame(kind, view.ID(from), view.ID(to), &d)
	l.finishLeaving()
}

// onFrame handles a frame of this layer, whose kind and IDs have been popped.
func (l *layer) onFrame(kind uint64, from, to view.ID, d *layers.Datagram) {
	k := l.byID[from]
	forMe := to == l.self && l.self != 0
	if kind == kindGone {
		if forMe && k != nil {
			l.abandon(k)
		}
		return
	}
	if !forMe || l.hasEnded(k, from) {
		l.sendGone(d.Peer, to, from)
		return
	}
	if k == nil {
		k = l.admitGuest(from, d.Peer)
	}
	l.receive(k, kind, d.Msg)
}

// hasEnded reports whether the link to a peer is gone or closed. K is that link, or nil.
func (l *layer) hasEnded(k *link, peer view.ID) bool {
	if k != nil {
		return k.gone
	}
	return slices.Contains(l.closed, peer)
}

func (l *layer) sendGone(addr netip.AddrPort, from, to view.ID) {
	stack.Down(l.port, layers.Datagram{Peer: addr, Msg: codec.Header(kindGone, uint64(from), uint64(to))})
}

func (l *layer) onLinkDown(e layers.LinkDown) {
	for _, k := range l.links {
		if k.addr != e.Peer {
			continue
		}
		if e.Cause != layers.Broken {
			k.detector.refused = true
		}
		l.retransmit(k)
		l.updateSuspicion(k)
	}
	stack.Up(l.port, e)
	l.finishLeaving()
}

// onShutdown waits until the last messages have arrived: a leaver may be the
// only one who knows the view without it.
func (l *layer) onShutdown(stack.Shutdown) {
	l.leaving = true
	for _, k := range l.links {
		k.drainUpTo = k.out.last()
	}
	l.finishLeaving()
}

// finishLeaving passes a waiting Shutdown on, once no link has anything left to wait for.
func (l *layer) finishLeaving() {
	if !l.leaving {
		return
	}
	draining := func(k *link) bool { return k.listed && !k.suspected && k.out.acked < k.drainUpTo }
	if !slices.ContainsFunc(l.links, draining) {
		l.leaving = false
		stack.Down(l.port, stack.Shutdown{})
	}
}

// warnOfBypassedLayers names a layer for datagrams that stands between this one and the membership layer.
// It sees that layer's datagrams, and so seems to work, but no Send passes through it.
func (l *layer) warnOfBypassedLayers() error {
	subscribers := stack.Subscribers[layers.Datagram](l.port)
	shared := strings.Fields(l.port.Profile().Get("stack"))
	isLocal := func(name string) bool { return !slices.Contains(shared, name) }
	subscribers = slices.DeleteFunc(subscribers, isLocal)
	if slices.IndexFunc(subscribers, membership.IsLayer) > 0 {
		l.port.Log().Warn("a layer for datagrams above reliable misses most of the traffic; "+
			"to see it all, move it right above the transport", "name", subscribers[0])
	}
	return nil
}
