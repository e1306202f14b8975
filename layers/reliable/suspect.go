package reliable

import (
	"net/netip"
	"time"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/timeouts"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

const (
	// A period of keepalives in which busyInflow bytes arrive is not silence: on a slow
	// link, the acknowledgements wait behind the peer's own data. That excuse ends when the
	// link to the peer goes down.
	busyInflow = 16 << 10
	// steadyInflow is how many bytes in such a period are worth a flagReceiving.
	steadyInflow = 4 << 10
)

// listen runs at every tick.
func (l *layer) listen() {
	// The peers' own keepalives may be too far apart for a process that suspects early.
	impatient := l.timeouts.SuspectAfter < timeouts.Default
	for _, k := range l.links {
		k.unheard++
		if !k.listed || k.suspected {
			continue
		}
		if impatient && k.unheard >= keepaliveTicks && !k.waiting {
			l.transmit(k, kindAck, codec.Header(flagPing))
		}
		if k.unheard >= l.timeouts.Doubt && !k.rumoured {
			stack.Down(l.port, layers.Doubt{Peer: k.addr})
		}
	}
	l.judgeAll()
}

func (l *layer) hear(k *link) {
	k.heard, k.unheard, k.rumoured = l.port.Now(), 0, false
	l.judge(k)
}

// hearFrom takes word of bytes that are no message of a link, or not yet.
func (l *layer) hearFrom(addr netip.AddrPort, bytes int) {
	for _, k := range l.links {
		if k.addr == addr {
			k.inflow += bytes
			k.foreignInflow += bytes
			l.hear(k)
		}
	}
}

func (l *layer) onRumour(e layers.Rumour) {
	for _, k := range l.links {
		k.rumoured = k.rumoured || k.addr == e.Peer
	}
	l.judgeAll()
}

// judgeAll also arranges to run again when the next peer's time is up.
func (l *layer) judgeAll() {
	next := l.timeouts.Tick
	for _, k := range l.links {
		if l.judge(k); k.rumoured && l.timeLeft(k) > 0 {
			next = min(next, l.timeLeft(k))
		}
	}
	if next < l.timeouts.Tick {
		l.verdict.After(next)
	}
	l.finishLeaving()
}

func (l *layer) timeLeft(k *link) time.Duration {
	return l.timeouts.SuspectAfter - l.port.Now().Sub(k.heard)
}

// seemsDead reports whether a peer has failed its probes, and has sent nothing for too long. The
// ticks in that time are counted as well, so that a process does not blame its own pause on others.
func (l *layer) seemsDead(k *link) bool {
	enoughTicks := int(l.timeouts.SuspectAfter / l.timeouts.Tick)
	return k.rumoured && k.unheard >= enoughTicks && l.timeLeft(k) <= 0
}

// judge reports a change in whether a listed peer is suspected.
func (l *layer) judge(k *link) {
	unreachable := k.gone || k.vacant
	suspected := unreachable || k.silence >= l.timeouts.Unacknowledged || l.seemsDead(k)
	if k.listed && suspected != k.suspected {
		k.suspected = suspected
		stack.Up(l.port, layers.Suspicion{Peer: k.id, Suspected: suspected})
	}
	if k.listed && k.gone && !k.severed {
		k.severed = true
		stack.Up(l.port, layers.Severed{Peer: k.id})
	}
}
