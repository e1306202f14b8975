// Package causal delivers a cast only after all that its sender had delivered when
// it cast it, so that an answer never comes before its question.
//
// It needs [layers.ViewSynchrony], keeps it, and provides [layers.CausalOrder].
//
// Each cast carries a vector clock: how many casts of each process its sender has
// delivered in the view. Only the entries that have changed since the sender's last
// cast are sent, since its casts are delivered in order. Clocks start from zero in
// each view. All that was delivered in one view has been delivered by everyone who
// enters the next, so a cast that slips into the next has nothing to wait for.
//
// After a FORCE, a cast whose cause only the lost members held is dropped, with the
// rest of its sender's.
package causal

import (
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// holdAt is how many bytes of casts may wait before the senders are held back. Each
// may then send one window more.
const holdAt = 8 << 20

// A cause is an entry of a vector clock.
type cause struct{ sender, count uint64 }

type waiting struct {
	msg    stack.Message
	causes []cause
}

// A sender is one process of the view.
type sender struct {
	id        view.ID
	delivered uint64
	told      uint64 // what this process's casts have said of that
	queue     queue.Queue[waiting]
}

type layer struct {
	port    *stack.Port
	number  uint64 // of the view
	self    view.ID
	senders []sender
	cost    int // of all that waits
	holding bool
	delayed *stack.Counter
}

// New returns the layer.
func New() stack.Layer { return &layer{} }

func (*layer) Spec() stack.Spec {
	return stack.Spec{Name: "causal", Needs: []stack.Guarantee{layers.ViewSynchrony}, Provides: []stack.Guarantee{layers.CausalOrder}}
}

func (l *layer) Attach(p *stack.Port) error {
	l.port, l.delayed = p, p.NewCounter("delayed_casts_total", "Casts that arrived before a cause.")
	p.Bound("bytes of casts waiting", holdAt+view.MaxMembers*(5<<20), func() int { return l.cost })
	stack.OnDown(p, l.onCast)
	stack.OnUp(p, l.onDeliver)
	stack.OnUp(p, func(e view.Installed) {
		l.enter(e.View, e.Self.ID)
		stack.Up(p, e)
	})
	stack.OnUp(p, func(e view.Excluded) {
		l.enter(view.View{}, 0)
		stack.Up(p, e)
	})
	return nil
}

func (l *layer) enter(v view.View, self view.ID) {
	l.number, l.self, l.senders, l.cost = v.Number, self, nil, 0
	for _, m := range v.All() {
		l.senders = append(l.senders, sender{id: m.ID})
	}
	l.pace()
}

// onCast pushes the view's number, a count, and that many causes.
func (l *layer) onCast(c layers.Cast) {
	var count uint64
	for i := range l.senders {
		if s := &l.senders[i]; s.delivered > s.told && s.id != l.self {
			codec.Push(&c.Msg, uint64(i), s.delivered)
			if count++; c.Within == 0 || c.Within == l.number { // any other is not delivered in this view
				s.told = s.delivered
			}
		}
	}
	codec.Push(&c.Msg, l.number, count)
	stack.Down(l.port, c)
}

func (l *layer) onDeliver(d layers.Deliver) {
	var number, count uint64
	from := l.find(d.From)
	if from == nil || !codec.Pop(&d.Msg, &number, &count) {
		return
	}
	var unmet []cause
	for range count {
		var c cause
		if !codec.Pop(&d.Msg, &c.sender, &c.count) || number == l.number && c.sender >= uint64(len(l.senders)) {
			return
		}
		if number == l.number && l.lacks(c) {
			unmet = append(unmet, c)
		}
	}
	if unmet == nil && from.queue.Len() == 0 {
		l.deliver(from, d.Msg)
		l.release()
		return
	}
	l.port.Log().Debug("a cast waits for its cause")
	l.delayed.Add(1)
	from.queue.Push(waiting{d.Msg, unmet})
	l.cost += codec.Cost(&d.Msg)
	l.pace()
}

func (l *layer) find(id view.ID) *sender {
	for i := range l.senders {
		if l.senders[i].id == id {
			return &l.senders[i]
		}
	}
	return nil
}

func (l *layer) lacks(c cause) bool { return l.senders[c.sender].delivered < c.count }

func (l *layer) deliver(from *sender, msg stack.Message) {
	from.delivered++
	stack.Up(l.port, layers.Deliver{From: from.id, Msg: msg})
}

// release delivers what no longer waits for anything.
func (l *layer) release() {
	for moved := l.cost > 0; moved; {
		moved = false
		for i := range l.senders {
			for s := &l.senders[i]; s.queue.Len() > 0 && !slices.ContainsFunc(s.queue.At(0).causes, l.lacks); moved = true {
				next := s.queue.Pop()
				l.cost -= codec.Cost(&next.msg)
				l.deliver(s, next.msg)
			}
		}
	}
	l.pace()
}

func (l *layer) pace() {
	if full := l.cost > holdAt; full != l.holding {
		l.holding = full
		stack.Down(l.port, layers.Hold{On: full, By: "causal"})
	}
}
