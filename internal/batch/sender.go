package batch

import (
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// A Sender is a process's side of its own broadcasts, for an order layer over view synchrony.
// It takes them in, holds the layers above back, and holds a shutdown until all are delivered.
type Sender struct {
	port   *stack.Port
	task   *stack.Task
	may    func() bool
	submit func(*Batch)
	outbox Outbox
	view   view.View // zero while outside

	congested      bool
	congestedBelow bool
	castsPass      bool // a layer above casts past this one

	serving bool
	leaving bool // a Shutdown waits for the outbox to empty
}

// NewSender is for a layer's Attach. Each batch is submitted once in each view that serves, as
// soon as may is true, until it is retired.
func NewSender(p *stack.Port, may func() bool, submit func(*Batch)) *Sender {
	s := &Sender{port: p, may: may, submit: submit}
	s.task = p.NewTask(s.send)
	p.Bound("bytes of own broadcasts", MaxCost, s.outbox.Cost)
	stack.OnDown(p, s.onBroadcast)
	stack.OnUp(p, func(c layers.Congestion) {
		s.congestedBelow = c.Full
		s.checkWindow()
	})
	stack.OnUp(p, func(e view.Status) {
		s.serving = e.State == view.Serving
		s.task.Schedule()
		stack.Up(p, e)
	})
	stack.OnDown(p, func(stack.Shutdown) {
		s.leaving = true
		s.task.Schedule()
	})
	stack.OnDown(p, func(c layers.Cast) {
		s.castsPass = true
		c.Msg.Push(layers.Passing)
		stack.Down(p, c)
	})
	return s
}

func (s *Sender) onBroadcast(b totalorder.Broadcast) {
	if s.view.Number == 0 {
		return
	}
	if err := s.outbox.Add(&b.Msg); err != nil {
		s.port.Fail(err)
	}
	s.task.Schedule()
	s.checkWindow()
}

// Enter follows the process into a view, or with the zero one out of the group.
func (s *Sender) Enter(v view.View) {
	if s.view = v; v.Number == 0 {
		s.outbox = Outbox{}
	}
	s.outbox.Rewind()
	s.task.Schedule()
	s.checkWindow()
}

// Wake says that may has become true.
func (s *Sender) Wake() { s.task.Schedule() }

// send runs as a task, so that a turn ends even in a group of one whose
// application answers each delivery with a broadcast.
func (s *Sender) send() {
	s.outbox.Close()
	s.checkWindow()
	if s.view.Serves() && s.may() {
		for b := s.outbox.Submit(); b != nil; b = s.outbox.Submit() {
			s.submit(b)
		}
	}
	if s.leaving && (s.outbox.Empty() || !s.serving) {
		s.leaving = false
		stack.Down(s.port, stack.Shutdown{})
	}
}

// Retire drops the oldest batch, which has its place in the order.
func (s *Sender) Retire() {
	s.outbox.Retire()
	s.checkWindow()
	if s.leaving {
		s.task.Schedule()
	}
}

// checkWindow tells the layers above when to wait. Congestion below concerns
// only those that cast: the senders' windows already bound the order layer's casts,
// and a leader's own application must not starve behind the others'.
func (s *Sender) checkWindow() {
	if full := s.outbox.Full(len(s.view.Members)) || s.congestedBelow && s.castsPass; full != s.congested {
		s.congested = full
		stack.Up(s.port, layers.Congestion{Full: full})
	}
}
