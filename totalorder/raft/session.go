package raft

import (
	"errors"
	"slices"

	"github.com/pilha-go/pilha/internal/batch"
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A session is all that a process keeps for one incarnation.
type session struct {
	view     view.View // the last that the layers above have seen
	loading  *loading  // nil unless the stored snapshot is on its way up
	ledger   *ledger   // how far deliveries have come; nil until it has arrived
	cleared  bool      // the layers above have passed CaughtUp on
	caughtUp bool
	untold   int // bytes delivered since the leader was told

	outbox    batch.Outbox
	waited    int // ticks since one of its batches was delivered, or they were submitted again
	doublings int // of that wait, since one was delivered

	// early holds messages that were sent in a view which is yet to be installed.
	early     []early
	earlyCost int
}

type early struct {
	layers.Receive
	number uint64
}

// at returns the index of the last entry delivered.
func (s *session) at() uint64 {
	if s.ledger == nil {
		return 0
	}
	return s.ledger.At.Index
}

func (l *layer) reincarnate() {
	l.self.ID, l.admitted, l.session, l.suspected = view.ID(l.random()), false, session{}, nil
	l.listPeers()
}

// listPeers keeps links to all in the view. A process outside needs them too, since
// as the leader it has to know who is gone.
func (l *layer) listPeers() {
	peers := layers.Peers{Self: l.self.ID}
	for _, s := range l.roster.Servers {
		if s.Incarnation != 0 && s.Identity != l.identity {
			peers.Others = append(peers.Others, s.member())
		}
	}
	l.suspected = slices.DeleteFunc(l.suspected, func(id view.ID) bool { return !l.roster.holds(id) })
	stack.Down(l.port, peers)
}

// adopt makes a committed roster the process's own.
func (l *layer) adopt(next roster) {
	l.noteRetirement(&next)
	l.roster = next
	l.listPeers()
	l.reportVoters()
	l.review.Schedule()
	l.sender.Schedule()
	switch in := next.holds(l.self.ID); {
	case in && !l.admitted:
		l.admitted, l.veteran = true, true
		l.backoff.Admitted(l.ticks)
		l.install(next.view())
		stack.EchoUp(l.port, view.CaughtUp{Self: l.self.ID})
		l.load()
	case !in && l.admitted:
		l.renew(&next)
	case !in:
		for _, s := range next.Servers { // rather than wait for a tick
			if s.Incarnation != 0 && !l.inReach(&s) && l.applied == l.marks.commit {
				l.greet(s.Addr, false)
			}
		}
	}
}

// renew ends this incarnation, because the group has gone on to later.
func (l *layer) renew(later *roster) {
	l.abandonSaving()
	was := l.admitted
	l.reincarnate()
	l.review.Schedule()
	if !was {
		return
	}
	if !l.leaving && later.find(l.identity) != nil {
		l.port.Log().Warn("excluded from the view; will rejoin", "view", later.view())
	}
	l.holds = membership.Holds{}
	l.metrics.Exclusions.Add(1)
	l.backoff.Excluded(l.ticks, &l.timeouts)
	stack.Up(l.port, view.Excluded{View: later.view()})
	l.checkWindow()
	l.reportStatus("")
	l.greetAround()
}

func (l *layer) install(v view.View) {
	s := &l.session
	s.view = v
	l.metrics.Views.Add(1)
	l.port.Log().Debug("installed", "view", v, "joiners", len(v.Joiners), "group", v.Group)
	stack.Up(l.port, view.Installed{View: v, Self: l.self})
	waiting := s.early
	s.early, s.earlyCost = nil, 0
	for _, e := range waiting {
		l.receive(e)
	}
	l.checkWindow()
	l.review.Schedule()
}

func (l *layer) onCaughtUp(c view.CaughtUp) {
	if c.Self == l.self.ID {
		l.session.cleared = true
		l.deliverer.Schedule()
	}
}

// onSend marks a message with its view, ahead of which it must not arrive.
func (l *layer) onSend(e layers.Send) {
	switch {
	case !l.admitted:
	case e.To == l.self.ID:
		stack.Up(l.port, layers.Receive{From: e.To, Msg: e.Msg})
	default:
		e.Msg.Push(l.session.view.Number)
		stack.Down(l.port, e)
	}
}

func (l *layer) onReceive(e layers.Receive) {
	if number, ok := e.Msg.Pop(); ok {
		l.receive(early{e, number})
	}
}

func (l *layer) receive(e early) {
	s := &l.session
	if e.number <= s.view.Number {
		if s.view.Has(e.From) {
			stack.Up(l.port, e.Receive)
		}
		return
	}
	if s.earlyCost += codec.Cost(&e.Msg); s.earlyCost > layers.MaxBacklog {
		l.port.Fail(errors.New("too many messages wait for this process to catch up"))
	}
	s.early = append(s.early, e)
}
