package batch

import (
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// A Sender handles a process's own broadcasts, for an order layer over view synchrony. It batches
// them, tells the layers above when to wait, and delays a shutdown until all are delivered.
type Sender struct {
	port      *stack.Port
	task      *stack.Task // runs send
	maySubmit func() bool
	submit    func(*Batch)
	outbox    Outbox
	view      view.View // zero while the process is in no view

	congested      bool // what the layers above were last told
	congestedBelow bool
	castsFromAbove bool // a layer above has sent a cast past the order layer

	serving bool
	leaving bool // a Shutdown waits for the outbox to empty
}

// NewSender must be called from a layer's Attach. The sender calls submit with each batch, once in
// each view that serves, until the batch is retired. It waits while maySubmit returns false.
func NewSender(p *stack.Port, maySubmit func() bool, submit func(*Batch)) *Sender {
	s := &Sender{port: p, maySubmit: maySubmit, submit: submit}
	s.task = p.NewTask(s.send)
	p.Bound("bytes of own broadcasts", MaxCost, s.outbox.Cost)
	stack.OnDown(p, s.onBroadcast)
	stack.OnUp(p, s.onCongestion)
	stack.OnUp(p, s.onStatus)
	stack.OnDown(p, s.onShutdown)
	stack.OnDown(p, s.onCast)
	return s
}

func (s *Sender) onCongestion(c layers.Congestion) {
	s.congestedBelow = c.Full
	s.checkWindow()
}

func (s *Sender) onStatus(e view.Status) {
	s.serving = e.State == view.Serving
	s.task.Schedule()
	stack.Up(s.port, e)
}

func (s *Sender) onShutdown(stack.Shutdown) {
	s.leaving = true
	s.task.Schedule()
}

func (s *Sender) onCast(c layers.Cast) {
	s.castsFromAbove = true
	c.Msg.Push(layers.Passing)
	stack.Down(s.port, c)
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

// SetView takes the process's new view, in which every undelivered batch is submitted again. The
// zero view means that the process is out of the group, and drops those batches.
func (s *Sender) SetView(v view.View) {
	s.view = v
	if v.Number == 0 {
		s.outbox = Outbox{}
	}
	s.outbox.Rewind()
	s.task.Schedule()
	s.checkWindow()
}

// Wake tells the sender that maySubmit has become true.
func (s *Sender) Wake() { s.task.Schedule() }

// send runs as a task, so that a turn ends even in a group of one whose
// application answers each delivery with a broadcast.
func (s *Sender) send() {
	s.outbox.Close()
	s.checkWindow()
	if s.view.Serves() && s.maySubmit() {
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

// checkWindow tells the layers above when to wait, and when to go on.
//
// Congestion below is passed on only if a layer above casts. The senders' windows already bound
// the order layer's own casts, and the leader's application must not starve behind the others'.
func (s *Sender) checkWindow() {
	castsBlocked := s.congestedBelow && s.castsFromAbove
	full := s.outbox.Full(len(s.view.Members)) || castsBlocked
	if full != s.congested {
		s.congested = full
		stack.Up(s.port, layers.Congestion{Full: full})
	}
}
