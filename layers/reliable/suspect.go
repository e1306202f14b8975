package reliable

import (
	"net/netip"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/timeouts"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

const (
	// busyInflow is how many bytes must arrive between two keepalives to excuse a peer that
	// acknowledges nothing. On a slow link, its acknowledgements wait behind its own data.
	busyInflow = 16 << 10
	// steadyInflow is how many bytes between two keepalives are worth a flagReceiving.
	steadyInflow = 4 << 10
)

// onKeepaliveDue runs every keepaliveTicks.
func (l *layer) onKeepaliveDue() {
	for _, k := range l.links {
		if !k.gone {
			l.keepAlive(k)
		}
	}
	l.finishLeaving()
}

// keepAlive makes sure that the peer hears something, counts how long it has acknowledged nothing,
// and redials if the link is backing off.
func (l *layer) keepAlive(k *link) {
	idle := k.out.empty()
	// A peer's own data excuses it only while the connection to it has not failed.
	excused := k.inflow >= busyInflow && k.redialsLeft == quickRedials
	switch {
	case idle && k.listed:
		l.enqueue(k, entry{kind: kindKeepalive})
	case !idle && !excused:
		k.detector.unackedTicks += keepaliveTicks
	case !k.suspected:
		k.detector.unackedTicks = 0
	}

	receiving := k.otherInflow >= steadyInflow
	k.inflow, k.otherInflow = 0, 0
	k.backingOff = false
	l.sendQueued(k)

	// A link that is not idle gets no keepalive, so an ack stands in for it.
	lacksKeepalive := !idle && !k.suspected
	if receiving {
		l.transmit(k, kindAck, codec.Header(flagReceiving))
	} else if k.unackedBytes > 0 || lacksKeepalive {
		l.sendAck(k)
	}
	l.updateSuspicion(k)
}

// onTick counts each peer's silence, and has the silent ones pinged or probed.
func (l *layer) onTick() {
	// The peers' own keepalives may be too far apart for a process that suspects early.
	suspectsEarly := l.timeouts.SuspectAfter < timeouts.Default
	for _, k := range l.links {
		d := &k.detector
		d.silentTicks++
		if !k.listed || k.suspected {
			continue
		}
		if suspectsEarly && d.silentTicks >= keepaliveTicks && !k.backingOff {
			l.transmit(k, kindAck, codec.Header(flagPing))
		}
		if d.silentTicks >= l.timeouts.Doubt && !d.probeFailed {
			stack.Down(l.port, layers.Doubt{Peer: k.addr})
		}
	}
	l.updateSuspicions()
}

func (l *layer) hear(k *link) {
	k.detector.heard(l.port.Now())
	l.updateSuspicion(k)
}

// hearOther records bytes from an address that are another layer's, or an unfinished datagram.
func (l *layer) hearOther(addr netip.AddrPort, bytes int) {
	for _, k := range l.links {
		if k.addr == addr {
			k.inflow += bytes
			k.otherInflow += bytes
			l.hear(k)
		}
	}
}

func (l *layer) onRumour(e layers.Rumour) {
	for _, k := range l.links {
		if k.addr == e.Peer {
			k.detector.probeFailed = true
		}
	}
	l.updateSuspicions()
}

// updateSuspicions updates every link. If a peer's time will be up before the next tick, it
// arranges to run again at that moment.
func (l *layer) updateSuspicions() {
	next := l.timeouts.Tick
	for _, k := range l.links {
		l.updateSuspicion(k)
		if !k.detector.probeFailed {
			continue
		}
		if left := k.detector.timeLeft(l.port.Now(), &l.timeouts); left > 0 {
			next = min(next, left)
		}
	}
	if next < l.timeouts.Tick {
		l.recheck.After(next)
	}
	l.finishLeaving()
}

// updateSuspicion tells the layers above when a listed peer becomes suspected or is cleared, and
// when its link is gone.
func (l *layer) updateSuspicion(k *link) {
	if !k.listed {
		return
	}
	suspected := k.gone || k.detector.suspects(l.port.Now(), &l.timeouts)
	if suspected != k.suspected {
		k.suspected = suspected
		stack.Up(l.port, layers.Suspicion{Peer: k.id, Suspected: suspected})
	}
	if k.gone && !k.reportedSevered {
		k.reportedSevered = true
		stack.Up(l.port, layers.Severed{Peer: k.id})
	}
}
