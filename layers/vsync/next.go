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
	if force {
		// A joiner's snapshot may be ahead of the cut, so it starts again.
		present = slices.DeleteFunc(slices.Clone(present), func(p *peer) bool { return !p.votes })
		next = l.forced(next, e.View.Number)
	} else if e.quarrelTicks >= l.timeouts.BrokenLink {
		l.port.Log().Warn("some members cannot reach each other; dropping as few as will do")
		present = e.endQuarrels(present)
	}
	restMove := e.quorum(func(p *peer) bool { return slices.Contains(present, p) && !p.standing.Stuck })
	for _, p := range present {
		switch {
		case p.standing.Leaving, e.dispensable(p) && restMove:
		case p.votes || p.standing.CaughtUp:
			next.View.Members = append(next.View.Members, p.Member)
		default:
			next.View.Joiners = append(next.View.Joiners, p.Member)
		}
	}
	if len(next.View.Members) == 0 {
		next.View.Members = []view.Member{e.me.Member} // the last to leave
	}
	for _, r := range e.requests {
		if force {
			break // they asked another group
		}
		next.View.Joiners = append(next.View.Joiners, r.From)
		next.Expect = max(next.Expect, r.Expect)
		if r.Founder {
			next.addFounder(r.From.Addr)
		}
	}
	next.raiseFloor()
	return next
}

// endQuarrels drops processes until the rest reach each other, or are a bare
// quorum: first the one with the most broken links, and of equals the youngest.
func (e *epoch) endQuarrels(present []*peer) []*peer {
	present = slices.Clone(present)
	for {
		worst, most := -1, 1
		for i, p := range present {
			spare := e.quorum(func(o *peer) bool { return o != p && slices.Contains(present, o) })
			if n := quarrels(p, present); p != e.me && spare && n >= most {
				worst, most = i, n
			}
		}
		if worst < 0 {
			return present
		}
		present = slices.Delete(present, worst, worst+1)
	}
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
