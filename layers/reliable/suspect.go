package reliable

import (
	"net/netip"
	"time"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

const (
	// silentTicks is how long any peer may acknowledge nothing.
	silentTicks = 7
	// A tick in which this much arrives is not silence: on a slow link, the
	// acknowledgements wait behind the peer's own data. That excuse ends when
	// the link to the peer goes down.
	busyInflow = 16 << 10

	// A peer that sends nothing for deadAfter is suspected if gossip's probes fail too.
	// They are asked for once it has missed a tick. The looks in that time are counted
	// as well, so that a process does not blame its own pause on others.
	deadAfter  = 1050 * time.Millisecond
	look       = tick / 2
	doubtLooks = int(tick/look) + 1
	deadLooks  = int(deadAfter / look)
)

func (l *layer) listen() {
	for _, k := range l.links {
		if k.unheard++; k.unheard >= doubtLooks && k.listed && !k.suspected && !k.rumoured {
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
	next := look
	for _, k := range l.links {
		if l.judge(k); k.rumoured && l.timeLeft(k) > 0 {
			next = min(next, l.timeLeft(k))
		}
	}
	if next < look {
		l.verdict.After(next)
	}
	l.finishLeaving()
}

func (l *layer) timeLeft(k *link) time.Duration { return deadAfter - l.port.Now().Sub(k.heard) }

// judge reports a change in whether a listed peer is suspected.
func (l *layer) judge(k *link) {
	suspected := k.gone || k.vacant || k.silence >= silentTicks || k.rumoured && k.unheard >= deadLooks && l.timeLeft(k) <= 0
	if k.listed && suspected != k.suspected {
		k.suspected = suspected
		stack.Up(l.port, layers.Suspicion{Peer: k.id, Suspected: suspected})
	}
	if k.listed && k.gone && !k.severed {
		k.severed = true
		stack.Up(l.port, layers.Severed{Peer: k.id})
	}
}
