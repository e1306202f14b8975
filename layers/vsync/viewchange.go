package vsync

import (
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// This file moves the process from one view to the next:
//
//	outside ──admit──▶ in a view ──install──▶ in the next view
//	   ▲                   │
//	   └──────exclude──────┘

// coordinate starts, advances or abandons this process's attempt to decide the next view.
func (l *layer) coordinate() {
	v := l.current
	c := v.coordinator
	inCharge := l.forcing || v.peers.coordinator() == v.peers.me

	if c.attempt == nil {
		if inCharge && !c.backingOff && l.wantsNextView() {
			c.start(l.forcing)
		}
		return
	}
	if !inCharge || c.attempt.force != l.forcing {
		c.abandon()
		l.reviewTask.Schedule()
		return
	}
	decided := c.advance(l.chooseNext)
	if decided != nil {
		l.install(*decided)
	}
}

func (l *layer) wantsNextView() bool {
	v := l.current
	return l.forcing || v.planner.needsChange() || l.levels.next(v.peers, v.planner.requests) > v.peers.level
}

// chooseNext is the coordinator's chooser.
func (l *layer) chooseNext(flushed []*peer, force bool) configuration {
	v := l.current
	nextLevel := l.levels.next(v.peers, v.planner.requests)
	if force {
		return v.planner.nextForced(flushed, nextLevel, l.proc.newGroupID())
	}
	return v.planner.next(flushed, nextLevel)
}

// onInstall takes a decision that another process has passed on.
func (l *layer) onInstall(_ view.ID, next configuration) {
	if l.current == nil {
		l.admit(next)
	} else {
		l.install(next)
	}
}

// learn acts on a decided configuration that a datagram has told of, if it is a later one of this
// process's group.
func (l *layer) learn(config *configuration) {
	if !config.isLaterThan(l.current.config) {
		return
	}
	if config.View.Number == l.current.config.View.Number+1 {
		l.install(*config)
	} else if !config.View.Has(l.proc.self.ID) {
		l.exclude(*config)
	}
}

// install ends the current view with a decision. The process delivers the casts up to the cut and
// enters the next view, unless that view leaves it out.
func (l *layer) install(next configuration) {
	old := l.current
	followsOld := next.View.Number == old.config.View.Number+1 && len(next.Cut) == len(old.peers.inView)
	if !followsOld || !next.valid() {
		return
	}
	if !next.View.Has(l.proc.self.ID) {
		l.announce(&next, old.config.View.Group)
		l.exclude(next)
		return
	}
	err := old.casts.deliverCut(next.Cut)
	if err != nil {
		l.proc.port.Fail(err)
		return
	}
	l.enter(&next, old.config.View.Group)
	l.inherit(old)
}

// inherit carries into a view just entered what the process knew of failures in the old one. It also
// sends a hello to each process that was dropped, so that it learns of its exclusion at once.
func (l *layer) inherit(old *viewState) {
	v := l.current
	v.planner.inherit(old.planner)
	for _, was := range old.peers.inView {
		if p := v.peers.byID[was.ID]; p != nil {
			p.silent = was.silent
			p.stopped = was.stopped
		}
	}
	v.peers.inheritWitnesses(old.peers)
	v.peers.inheritOnlyMemberTicks(old.peers)

	// A hello says whether its sender has a quorum, so these wait until the suspicions are copied.
	for _, was := range old.peers.inView {
		if !v.config.View.Has(was.ID) {
			l.discovery.addFormer(was.Addr)
			l.sendHello(was.Addr)
		}
	}
}

// admit takes a process from outside into its first view.
func (l *layer) admit(first configuration) {
	if !first.valid() || !first.View.Has(l.proc.self.ID) {
		return
	}
	// As a witness, the process may have voted on a later view meanwhile. It may be the only one left
	// to tell of that view, and its hellos would stop telling if it entered this one.
	if l.history.knowsLaterThan(&first) {
		return
	}
	l.joiner.admitted()
	l.bootstrap.reset()
	l.enter(&first, first.View.Group)
	if !l.current.peers.me.member {
		// The layers above hold this event back until they have the group's state.
		stack.EchoUp(l.proc.port, view.CaughtUp{Self: l.proc.self.ID})
	}
}

// enter makes config the current view, and tells the other processes and the other layers. The
// previous view was one of previousGroup, which differs from config's group only after a FORCE.
func (l *layer) enter(config *configuration, previousGroup view.GroupID) {
	previous := l.current
	port, self := l.proc.port, l.proc.self
	published := config.published()
	l.witness.update(config, self.ID)

	out := &portOutput{process: l.proc, ackTask: l.ackTask, group: config.View.Group, number: config.View.Number}
	l.current = newViewState(config, self.ID, &l.proc.timeouts, &l.holds, out)
	for _, w := range l.current.peers.witnesses {
		// A witness is silent until it answers, unless it is this very process: a joiner may be a
		// witness too.
		w.silent = w.ID != l.witness.as
	}

	others := slices.DeleteFunc(published.All(), func(m view.Member) bool { return m.ID == self.ID })
	stack.Down(port, layers.Peers{Self: self.ID, Others: others})
	l.announce(config, previousGroup)

	l.metrics.Views.Add(1)
	stack.Up(port, membership.Witnesses{Members: config.Witnesses})
	l.proc.log().Debug("installed",
		"view", published, "joiners", len(published.Joiners), "group", published.Group,
		"event", logevent.VsyncInstalled)
	stack.Up(port, view.Installed{View: published, Self: self})

	if previous != nil {
		l.current.casts.inheritDebts(previous.casts)
	}
	l.queue.dropBound()
	l.sendQueued()
	l.reviewTask.Schedule()
}

// announce passes a decision on to the processes of the next view, as the last message of the
// previous one. Links are FIFO, so no message of the next view can arrive before it.
func (l *layer) announce(next *configuration, previousGroup view.GroupID) {
	msg := codec.Encode(*next)
	codec.Push(&msg, kindInstall, uint64(previousGroup), next.View.Number-1)
	for _, m := range next.View.All() {
		if m.ID != l.proc.self.ID {
			stack.Down(l.proc.port, layers.Send{To: m.ID, Msg: msg})
		}
	}
}

// exclude ends this incarnation, because the group has gone on to a later configuration without it.
// The process then looks for the group again, unless it was leaving.
func (l *layer) exclude(later configuration) {
	if l.proc.leaving {
		l.depart()
		return
	}
	l.proc.log().Warn("excluded from the group; will rejoin", "view", later.View, "event", logevent.VsyncExcluded)
	l.metrics.Exclusions.Add(1)

	// Keep what will help to find the group, to vote in it, and to force it.
	for _, m := range slices.Concat(l.current.config.View.All(), later.View.All()) {
		l.discovery.addFormer(m.Addr)
	}
	l.witness.update(&later, l.proc.self.ID)
	l.history.excluded(l.current, &later)
	l.joiner.excluded()

	// Drop all that belonged to the incarnation.
	l.current = nil
	l.holds = membership.Holds{}
	l.queue.dropAll()
	l.discovery.forgetAll()
	l.proc.reincarnate()

	stack.Up(l.proc.port, view.Excluded{View: later.published()})
	l.reportCongestion()
	l.waitingFor = "excluded from the group, and looking for it"
	l.reportStatus()
	l.sendHellos()
}
