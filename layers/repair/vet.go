package repair

import (
	"fmt"
	"math"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A standing is what decides whether a server's records may be trusted.
type standing struct {
	vows
	oldest uint64 // none of its live records has had a lower stamp
}

// missed reports whether a server may hold a record whose tombstone has been purged.
func (s *standing) missed(purged uint64) bool { return purged > s.consent && s.oldest <= purged }

// vet decides, by a peer's first beat, whether the two may exchange records.
func (l *layer) vet(p *peer) {
	if l.horizon = max(l.horizon, l.tally.purged); p.missed(l.horizon) {
		p.stale = true
		l.port.Log().Warn("a forgotten server has come back too late, and is refused", "name", p.Name)
	}
	p.stale = p.stale || l.tally.missed(p.purged) // this server is about to stop
	if l.heed(p); !p.stale {
		consent := p.consent
		l.do(func(g *ledger) {
			if g.oldest == math.MaxUint64 { // all that it gets will be as safe as the peer's records
				g.vow(vows{consent: consent})
			}
		}, nil)
	}
}

// vetAgain takes nothing more from a peer until a new session has brought a fresh beat.
func (l *layer) vetAgain(p *peer) {
	p.stale = true
	for _, a := range l.accesses {
		a.newer, a.incomplete = nil, a.incomplete || a.probing
	}
	stack.Down(l.port, layers.Break{Peer: p.ID})
}

// heed holds this server and its other peers against the purges that a peer tells of.
func (l *layer) heed(p *peer) {
	if p.purged > l.horizon {
		// A newcomer may have met a forgotten server before any that knew better.
		l.horizon = p.purged
		for _, o := range l.peers {
			if !o.heard.IsZero() && !o.stale && o.missed(l.horizon) {
				l.vetAgain(o)
			}
		}
	}
	l.learn(p.purged, func(missed bool) {
		if missed {
			l.port.Fail(&view.RefusedError{Forgotten: true, Reason: fmt.Sprintf(
				"this server was forgotten, and %s has since purged deletions that its records would undo; start it again without them (with --data, move the directory away)", p.Name)})
		}
	})
}

// learn stores the news of a purge, unless this server has missed it. The peers then hear of
// it before they get any record that has come since.
func (l *layer) learn(purged uint64, then func(missed bool)) {
	var missed, news bool
	l.do(func(g *ledger) {
		if missed = g.missed(purged); !missed {
			news = purged > g.purged
			if g.vow(vows{consent: purged, purged: purged}); news {
				g.Sync()
			}
		}
	}, func() {
		if news {
			for _, p := range l.peers {
				l.beat(p.ID, 0, nil)
			}
		}
		then(missed)
	})
}
