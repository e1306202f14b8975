package causal

import (
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const (
	// holdAt is how many bytes of casts may wait before the senders are held back.
	holdAt = 8 << 20
	// maxWaiting adds to that the one window more that each sender may then send.
	maxWaiting = holdAt + view.MaxMembers*(5<<20)
)

// A cause is an entry of a vector clock. It is met once count casts of a sender have been delivered.
type cause struct {
	sender uint64 // an index into layer.senders
	count  uint64
}

// A waitingCast has arrived before one of its causes, or behind another waitingCast.
type waitingCast struct {
	msg    stack.Message
	causes []cause // those that were not met on arrival
}

// A sender is one process of the view.
type sender struct {
	id        view.ID
	delivered uint64 // how many of its casts this process has delivered in the view
	announced uint64 // the value of delivered that this process last put in a header
	waiting   queue.Queue[waitingCast]
}

type layer struct {
	port        *stack.Port
	viewNumber  uint64
	self        view.ID
	senders     []sender // in the order of the view
	waitingCost int
	holding     bool // the senders are held back
	delayed     *stack.Counter
}

// New returns the layer.
func New() stack.Layer { return &layer{} }

func (*layer) Spec() stack.Spec {
	return stack.Spec{
		Name:     "causal",
		Needs:    []stack.Guarantee{layers.ViewSynchrony},
		Provides: []stack.Guarantee{layers.CausalOrder},
	}
}

func (l *layer) Attach(p *stack.Port) error {
	l.port = p
	l.delayed = p.NewCounter("delayed_casts_total", "Casts that arrived before a cause.")
	p.Bound("bytes of casts waiting", maxWaiting, func() int { return l.waitingCost })
	stack.OnDown(p, l.onCast)
	stack.OnUp(p, l.onDeliver)
	stack.OnUp(p, func(e view.Installed) {
		l.reset(e.View, e.Self.ID)
		stack.Up(p, e)
	})
	stack.OnUp(p, func(e view.Excluded) {
		l.reset(view.View{}, 0)
		stack.Up(p, e)
	})
	return nil
}

// reset starts the clock of a view from zero, and drops the casts that still wait.
func (l *layer) reset(v view.View, self view.ID) {
	l.viewNumber = v.Number
	l.self = self
	l.waitingCost = 0
	l.senders = nil
	for _, m := range v.All() {
		l.senders = append(l.senders, sender{id: m.ID})
	}
	l.updateHold()
}

// onCast adds the header: the view's number, a count, and that many causes.
func (l *layer) onCast(c layers.Cast) {
	// A cast that is meant for another view is not delivered in this one, and announces nothing.
	deliverable := c.Within == 0 || c.Within == l.viewNumber
	var count uint64
	for i := range l.senders {
		s := &l.senders[i]
		if s.id == l.self || s.delivered <= s.announced {
			continue
		}
		codec.Push(&c.Msg, uint64(i), s.delivered)
		count++
		if deliverable {
			s.announced = s.delivered
		}
	}
	codec.Push(&c.Msg, l.viewNumber, count)
	stack.Down(l.port, c)
}

func (l *layer) onDeliver(d layers.Deliver) {
	from := l.find(d.From)
	if from == nil {
		return
	}
	unmet, ok := l.popHeader(&d.Msg)
	if !ok {
		return
	}
	if len(unmet) == 0 && from.waiting.Len() == 0 {
		l.deliver(from, d.Msg)
		l.deliverWaiting()
		return
	}
	l.port.Log().Debug("a cast waits for its cause", "event", logevent.CausalWaiting)
	l.delayed.Add(1)
	from.waiting.Push(waitingCast{msg: d.Msg, causes: unmet})
	l.waitingCost += codec.Cost(&d.Msg)
	l.updateHold()
}

// popHeader removes what onCast has added, and returns the causes that are not met yet. It reports
// whether the header is well formed.
func (l *layer) popHeader(msg *stack.Message) (unmet []cause, ok bool) {
	var viewNumber, count uint64
	if !codec.Pop(msg, &viewNumber, &count) {
		return nil, false
	}
	for range count {
		var c cause
		if !codec.Pop(msg, &c.sender, &c.count) {
			return nil, false
		}
		if viewNumber != l.viewNumber {
			continue // all causes from an earlier view are met
		}
		if c.sender >= uint64(len(l.senders)) {
			return nil, false
		}
		if l.isUnmet(c) {
			unmet = append(unmet, c)
		}
	}
	return unmet, true
}

func (l *layer) find(id view.ID) *sender {
	for i := range l.senders {
		if l.senders[i].id == id {
			return &l.senders[i]
		}
	}
	return nil
}

func (l *layer) isUnmet(c cause) bool { return l.senders[c.sender].delivered < c.count }

func (l *layer) deliver(from *sender, msg stack.Message) {
	from.delivered++
	stack.Up(l.port, layers.Deliver{From: from.id, Msg: msg})
}

// deliverWaiting delivers the casts whose causes are now met. Each may be the cause of another, so
// it goes round the senders until a round delivers nothing.
func (l *layer) deliverWaiting() {
	again := l.waitingCost > 0
	for again {
		again = false
		for i := range l.senders {
			s := &l.senders[i]
			for l.canDeliverNext(s) {
				next := s.waiting.Pop()
				l.waitingCost -= codec.Cost(&next.msg)
				l.deliver(s, next.msg)
				again = true
			}
		}
	}
	l.updateHold()
}

func (l *layer) canDeliverNext(s *sender) bool {
	return s.waiting.Len() > 0 && !slices.ContainsFunc(s.waiting.At(0).causes, l.isUnmet)
}

func (l *layer) updateHold() {
	full := l.waitingCost > holdAt
	if full != l.holding {
		l.holding = full
		stack.Down(l.port, layers.Hold{On: full, By: "causal"})
	}
}
