package vsync

import (
	"fmt"
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// install ends the current view with a decision.
func (l *layer) install(c charter) {
	old := l.cur
	if !c.valid() || c.View.Number != old.View.Number+1 || len(c.Cut) != len(old.peers) {
		return
	}
	if !c.View.Has(l.self.ID) {
		l.announce(c, old.View.Group)
		l.exclude(c)
		return
	}
	for i, p := range old.peers {
		if p.delivered > c.Cut[i] || p.held() < c.Cut[i] {
			l.port.Fail(fmt.Errorf("view %d ends at cast %d of %s, but %d are delivered here and %d held",
				old.View.Number, c.Cut[i], p.Name, p.delivered, p.held()))
			return
		}
	}
	for i, p := range old.peers {
		l.deliver(p, c.Cut[i])
	}
	l.enter(c, old.View.Group)
	// Broken links outlast any view change that was not made to end them.
	droppedAlive := func(p *peer) bool { return !c.View.Has(p.ID) && !p.suspected() && !p.standing.Leaving }
	if !slices.ContainsFunc(old.peers, droppedAlive) {
		l.cur.brokenLinkTicks = old.brokenLinkTicks
	}
	for _, was := range old.peers {
		if p := l.cur.byID[was.ID]; p != nil {
			p.silent, p.stopped = was.silent, was.stopped
		} else {
			l.neighbours.lose(was.Addr)
			l.greet(was.Addr, false) // so that it learns at once
		}
	}
	for _, w := range l.cur.witnesses {
		if i := slices.Index(old.Witnesses, w.Member); i >= 0 {
			was := old.witnesses[i]
			w.silent, w.heardAt, w.unreachedTicks = was.silent, was.heardAt, was.unreachedTicks
		}
	}
}

// admit takes a process from outside into its first view.
func (l *layer) admit(c charter) {
	if !c.valid() || !c.View.Has(l.self.ID) {
		return
	}
	// A witness may have voted on a later view meanwhile, and be the only one left to tell of it.
	if l.outside.knowsLaterThan(&c) {
		return
	}
	l.outside.admitted(l.ticks)
	l.enter(c, c.View.Group)
	if !l.cur.me.member {
		stack.EchoUp(l.port, view.CaughtUp{Self: l.self.ID})
	}
}

func (l *layer) enter(c charter, from view.GroupID) {
	v := c.published()
	l.keepVote(&c)
	l.cur = newEpoch(c, l.self.ID, &l.timeouts)
	others := slices.DeleteFunc(v.All(), func(m view.Member) bool { return m.ID == l.self.ID })
	stack.Down(l.port, layers.Peers{Self: l.self.ID, Others: others})
	for _, w := range l.cur.witnesses {
		w.silent = w.ID != l.vote.as // a joiner may be a witness too
	}
	l.announce(c, from)
	l.metrics.Views.Add(1)
	stack.Up(l.port, membership.Witnesses{Members: c.Witnesses})
	l.port.Log().Debug("installed", "view", v, "joiners", len(v.Joiners), "group", v.Group)
	stack.Up(l.port, view.Installed{View: v, Self: l.self})
	l.pump()
	l.review.Schedule()
}

// announce passes a decision on to the next view, as the last message of the
// old one.
func (l *layer) announce(c charter, from view.GroupID) {
	msg := codec.Encode(c)
	codec.Push(&msg, kindInstall, uint64(from), c.View.Number-1)
	for _, m := range c.View.All() {
		if m.ID != l.self.ID {
			stack.Down(l.port, layers.Send{To: m.ID, Msg: msg})
		}
	}
}

// exclude ends this incarnation, because the group has gone on to later.
func (l *layer) exclude(later charter) {
	if l.leaving {
		l.depart()
		return
	}
	l.port.Log().Warn("excluded from the group; will rejoin", "view", later.View)
	for _, m := range slices.Concat(l.cur.View.All(), later.View.All()) {
		l.neighbours.lose(m.Addr)
	}
	l.metrics.Exclusions.Add(1)
	l.keepVote(&later)
	l.stateOf = l.latestState()
	l.cur, l.caughtUp, l.holds = nil, false, membership.Holds{}
	l.backlog, l.backlogCost, l.owed = queue.Queue[layers.Cast]{}, 0, 0
	l.neighbours.sightings = nil
	l.outside.excluded(later, l.ticks, &l.timeouts)
	l.reincarnate()
	stack.Up(l.port, view.Excluded{View: later.published()})
	l.setCongested(false)
	l.reportStatus()
	l.greetAround()
}

func (l *layer) reincarnate() {
	l.self.ID = view.ID(l.random())
	l.outside.offer = offer{}
	stack.Down(l.port, layers.Peers{Self: l.self.ID})
}

func (l *layer) onShutdown(stack.Shutdown) {
	l.leaving = true
	l.review.Schedule()
}

// departIfDone lets a leaver go that has nobody to agree with.
func (l *layer) departIfDone() {
	if !l.leaving {
		return
	}
	e := l.cur
	cannotChangeView := e == nil || !e.quorate() || e.stranded()
	if cannotChangeView || l.aloneAndDone() {
		l.depart()
	}
}

// stranded reports whether the quorum in reach rests on witnesses, and can make no view.
func (e *epoch) stranded() bool { return !e.membersAreQuorum(0) && e.coordinator() == nil }

func (l *layer) aloneAndDone() bool {
	e := l.cur
	return len(e.peers) == 1 && l.owed == 0 && e.me.delivered == e.me.held()
}

func (l *layer) depart() {
	if !l.departed {
		l.departed = true
		stack.Down(l.port, stack.Shutdown{})
	}
}
