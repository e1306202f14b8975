package vsync

import (
	"net/netip"
	"slices"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/view"
)

// maxFounders bounds the addresses that members dial at every tick.
const maxFounders = 4

// nextCharter chooses the next view from those who have flushed.
func (l *layer) nextCharter(present []*peer, force bool) charter {
	e := l.cur
	next := e.charter
	next.View.Number++
	next.View.Members, next.View.Joiners = nil, nil
	if risen := l.nextLevel(); risen > e.level {
		l.port.Log().Info("raising the group's feature level", "level", risen)
		next.View.Settings = level.Mark(next.View.Settings, risen)
	}
	restMove := e.canDoWithoutStuck(func(p *peer) bool { return slices.Contains(present, p) })
	candidates := slices.DeleteFunc(slices.Clone(present), func(p *peer) bool {
		return p.witness || p != e.me && p.standing.Leaving
	})
	var chosen choice
	if force {
		// A joiner's snapshot may be ahead of the cut, so it starts again. Those
		// outside have asked another group.
		chosen.kept = membersOf(candidates)
		next = l.forced(next, e.View.Number)
	} else {
		chosen = e.choose(candidates)
		if len(chosen.kept) < len(candidates) {
			l.port.Log().Warn("some members cannot reach each other; dropping as few as will do")
		}
	}
	for _, p := range chosen.kept {
		switch {
		case p.standing.Leaving, e.dispensable(p) && restMove:
		case p.member || p.standing.CaughtUp:
			next.View.Members = append(next.View.Members, p.Member)
		default:
			next.View.Joiners = append(next.View.Joiners, p.Member)
		}
	}
	if len(next.View.Members) == 0 {
		next.View.Members = []view.Member{e.me.Member} // the last to leave
	}
	for _, r := range chosen.admitted {
		next.View.Joiners = append(next.View.Joiners, r.From)
		next.Expect = max(next.Expect, r.Expect)
		if r.Founder {
			next.addFounder(r.From.Addr)
		}
	}
	if !force {
		l.logSilentWitnesses()
		next.Witnesses = e.nextWitnesses(&next)
	}
	next.raiseFloor()
	return next
}

// raiseFloor lets the floor follow the membership up to a majority of Expect.
// It is below that only after a FORCE, or when a joiner brings a larger Expect.
func (c *charter) raiseFloor() {
	c.View.Floor = max(c.View.Floor, min(len(c.View.Members), c.Expect/2+1))
}

func (c *charter) addFounder(addr netip.AddrPort) {
	if !slices.Contains(c.Founders, addr) {
		c.Founders = append(slices.Clone(c.Founders[max(0, len(c.Founders)+1-maxFounders):]), addr)
	}
}
