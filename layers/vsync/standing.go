package vsync

import (
	"reflect"
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/view"
)

func (l *layer) onSuspicion(s layers.Suspicion) {
	if l.cur == nil {
		return
	}
	if p := l.cur.byID[s.Peer]; p != nil {
		l.port.Log().Debug("suspicion", "member", p.Name, "suspected", s.Suspected)
		p.silent = s.Suspected
		l.review.Schedule()
	}
}

func (l *layer) onCaughtUp(c view.CaughtUp) {
	if c.Self == l.self.ID {
		l.caughtUp = true
		l.review.Schedule()
	}
}

func (l *layer) onStanding(from *peer, s standing) {
	from.standing = s
	if s.Supports != 0 {
		l.noteRelease(from.Name, s.Supports)
	}
}

// shareStanding tells the view if this process's standing has changed.
func (l *layer) shareStanding() {
	e := l.cur
	now := standing{
		Wedged:   e.wedgedTicks >= l.timeouts.Wedged,
		Stuck:    l.holds.Ticks >= l.timeouts.Stuck,
		Leaving:  e.me.standing.Leaving || l.leaving && l.owed == 0,
		CaughtUp: l.caughtUp && !e.me.votes,
	}
	if e.level < l.supported {
		now.Supports = level.Announce(l.supported)
	}
	for _, p := range e.peers {
		if p.suspected() {
			now.Suspects = append(now.Suspects, p.ID)
		}
	}
	if reflect.DeepEqual(now, e.me.standing) {
		return
	}
	e.me.standing = now
	msg := codec.Encode(now)
	for _, p := range e.peers {
		if p != e.me {
			l.send(p, kindStanding, msg)
		}
	}
}

func (p *peer) suspects(o *peer) bool { return slices.Contains(p.standing.Suspects, o.ID) }

// coordinator returns the oldest member that this process trusts and that has,
// by its own word, a quorum in reach; or nil. If any member has a quorum in
// reach, then all that the oldest such member reaches will name it.
func (e *epoch) coordinator() *peer {
	for _, c := range e.peers {
		if c.votes && !c.suspected() && e.quorum(func(p *peer) bool { return !c.suspects(p) }) {
			return c
		}
	}
	return nil
}

// dispensable reports whether p is stuck, and has been while a quorum was not.
func (e *epoch) dispensable(p *peer) bool {
	return p.standing.Stuck && p.stuckTicks >= e.timeouts.Grace
}

// quarrels counts the processes among group that p cannot reach, or that
// cannot reach p.
func quarrels(p *peer, group []*peer) int {
	n := 0
	for _, o := range group {
		if o != p && (p.suspects(o) || o.suspects(p)) {
			n++
		}
	}
	return n
}

func (e *epoch) trusted() []*peer {
	return slices.DeleteFunc(slices.Clone(e.peers), (*peer).suspected)
}

// watchView times the wedge, those who are stuck, and the quarrels.
func (l *layer) watchView() {
	e := l.cur
	e.outbid = false
	if e.wedged() {
		e.wedgedTicks++
	}
	restMove := e.quorum(func(p *peer) bool { return !p.standing.Stuck && !p.suspected() })
	for _, p := range e.peers {
		if p.stuckTicks++; !p.standing.Stuck || !restMove {
			p.stuckTicks = 0
		}
	}
	if trusted := e.trusted(); slices.ContainsFunc(trusted, func(p *peer) bool { return quarrels(p, trusted) > 0 }) {
		e.quarrelTicks++
	} else {
		e.quarrelTicks = 0
	}
}
