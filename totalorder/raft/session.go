package raft

import (
	"errors"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A session is the view that the layers above are in, and the direct messages that they exchange in it.
type session struct {
	*environment
	submitter *submitter

	view  view.View        // the last that the layers above have seen
	holds membership.Holds // of the layers above that want no more deliveries for now

	// early holds messages that were sent in a view which this process has yet to install.
	early     []directMessage
	earlyCost int
}

// A directMessage is from one incarnation to another, and does not go through the log.
type directMessage struct {
	layers.Receive
	viewNumber uint64 // in which it was sent
}

// reset drops the view and the messages of an incarnation that has ended.
func (s *session) reset() {
	s.view = view.View{}
	s.early = nil
	s.earlyCost = 0
}

// isMember reports whether the layers above have seen a view with this incarnation as a member.
func (s *session) isMember() bool { return s.view.IsMember(s.self.member.ID) }

// install gives the layers above their next view, and the messages that have waited for it.
func (s *session) install(v view.View) {
	s.view = v
	s.metrics.Views.Add(1)
	s.port.Log().Debug("installed", "view", v, "joiners", len(v.Joiners), "group", v.Group)
	stack.Up(s.port, view.Installed{View: v, Self: s.self.member})

	waiting := s.early
	s.early = nil
	s.earlyCost = 0
	for _, m := range waiting {
		s.receive(m)
	}
	s.submitter.setSenders(len(v.Members))
	s.tasks.review.Schedule()
}

func (s *session) onHold(h layers.Hold) {
	s.holds.Update(h)
	s.tasks.deliver.Schedule()
	s.tasks.review.Schedule()
}

func (s *session) tick() {
	if s.holds.On() {
		s.holds.Ticks++
	}
}

// onSend marks a message with its view, ahead of which it must not arrive.
func (s *session) onSend(e layers.Send) {
	if !s.self.admitted {
		return
	}
	if e.To == s.self.member.ID {
		stack.Up(s.port, layers.Receive{From: e.To, Msg: e.Msg})
		return
	}
	e.Msg.Push(s.view.Number)
	stack.Down(s.port, e)
}

func (s *session) onReceive(e layers.Receive) {
	if number, ok := e.Msg.Pop(); ok {
		s.receive(directMessage{Receive: e, viewNumber: number})
	}
}

func (s *session) receive(m directMessage) {
	if m.viewNumber > s.view.Number {
		s.keepEarly(m)
	} else if s.view.Has(m.From) {
		stack.Up(s.port, m.Receive)
	}
}

func (s *session) keepEarly(m directMessage) {
	s.early = append(s.early, m)
	s.earlyCost += codec.Cost(&m.Msg)
	if s.earlyCost > layers.MaxBacklog {
		s.port.Fail(errors.New("too many messages wait for this process to catch up"))
	}
}
