package sequencer

import (
	"fmt"
	"maps"

	"github.com/pilha-go/pilha/internal/batch"
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// Kinds of message.
const (
	kindSubmit  = iota + 1 // a Send: then a batch
	kindOrdered            // a Cast: then position, sender and the batch
)

// A placed batch has its position: how many messages are ordered before it.
type placed struct {
	batch.Batch
	position uint64
}

// A tally says how far the sequence has come.
type tally struct {
	position uint64
	sent     map[view.ID]uint64 // how many messages of each sender it holds
}

func (t *tally) count(b *placed) {
	t.position, t.sent[b.Sender] = b.position+b.Count, b.First+b.Count
}

type layer struct {
	port     *stack.Port
	sender   *stack.Task // runs send
	replayer *stack.Task // runs replay
	self     view.ID
	view     view.View // zero while outside

	deliveries *stack.Counter
	delivered  tally
	ordered    tally // on the leader: with the batches that are cast and not yet delivered

	sending
	catchUp *catchUp // nil unless the process waits for its state
}

// New returns the layer.
func New() stack.Layer { return &layer{delivered: tally{sent: map[view.ID]uint64{}}} }

func (*layer) Spec() stack.Spec {
	return stack.Spec{
		Name:       "sequencer",
		Needs:      []stack.Guarantee{layers.ViewSynchrony},
		NeedsAbove: []stack.Guarantee{totalorder.StateTransfer},
		Provides:   []stack.Guarantee{totalorder.Order},
	}
}

func (l *layer) Attach(p *stack.Port) error {
	l.port, l.replayer, l.sender = p, p.NewTask(l.replay), p.NewTask(l.send)
	l.deliveries = batch.NewDeliveries(p)
	p.Bound("bytes of own broadcasts", batch.MaxCost, l.outbox.Cost)
	stack.OnDown(p, l.onBroadcast)
	stack.OnUp(p, l.onReceive)
	stack.OnUp(p, l.onDeliver)
	stack.OnUp(p, l.onInstalled)
	stack.OnUp(p, l.onExcluded)
	stack.OnUp(p, func(c layers.Congestion) {
		l.congestedBelow = c.Full
		l.checkWindow()
	})
	stack.OnUp(p, func(s view.Status) {
		l.serving = s.State == view.Serving
		l.sender.Schedule()
		stack.Up(p, s)
	})
	stack.OnDown(p, func(stack.Shutdown) {
		l.leaving = true
		l.sender.Schedule()
	})
	stack.OnDown(p, func(s layers.Send) {
		s.Msg.Push(layers.Passing)
		stack.Down(p, s)
	})
	stack.OnDown(p, func(c layers.Cast) {
		l.castsPass = true
		c.Msg.Push(layers.Passing)
		stack.Down(p, c)
	})
	stack.OnDown(p, l.onCapture)
	stack.OnDown(p, l.onCaughtUp)
	stack.OnDown(p, l.onRestoring)
	stack.OnDown(p, l.onRestored)
	return nil
}

func (l *layer) onReceive(r layers.Receive) {
	kind, ok := r.Msg.Pop()
	if ok && kind == layers.Passing {
		stack.Up(l.port, r)
		return
	}
	b := placed{Batch: batch.Batch{Sender: r.From}, position: l.ordered.position}
	if kind != kindSubmit || l.self != l.view.Leader().ID || !l.view.Serves() || !b.Parse(r.Msg) {
		return
	}
	if b.First < l.ordered.sent[b.Sender] {
		l.port.Log().Debug("dropped a duplicate")
		return
	}
	if b.First > l.ordered.sent[b.Sender] {
		// The one before was lost in a view change; the sender will submit both again.
		l.port.Log().Debug("dropped a batch that came too early")
		return
	}
	l.ordered.count(&b)
	stack.Down(l.port, layers.Cast{Msg: b.Message(kindOrdered, b.position, uint64(b.Sender)), Within: l.view.Number})
}

func (l *layer) onDeliver(d layers.Deliver) {
	kind, ok := d.Msg.Pop()
	if ok && kind == layers.Passing {
		stack.Up(l.port, d)
		return
	}
	var b placed
	if kind != kindOrdered || d.From != l.view.Leader().ID ||
		!codec.Pop(&d.Msg, &b.position, (*uint64)(&b.Sender)) || !b.Parse(d.Msg) {
		return
	}
	if l.catchUp != nil {
		l.postpone(b)
		return
	}
	l.deliver(&b)
}

func (l *layer) deliver(b *placed) {
	switch at := l.delivered.position; {
	case b.position < at:
		return // the snapshot held it
	case b.position > at:
		l.port.Fail(fmt.Errorf("messages %d to %d are missing from the order", at+1, b.position))
		return
	}
	l.delivered.count(b)
	b.Deliver(l.port, b.position)
	l.deliveries.Add(b.Count)
	if b.Sender == l.self {
		l.retire()
	}
}

func (l *layer) onInstalled(e view.Installed) {
	admitted := l.self == 0 && e.View.IsJoiner(e.Self.ID)
	l.self, l.view = e.Self.ID, e.View
	maps.DeleteFunc(l.delivered.sent, func(id view.ID, _ uint64) bool { return !e.View.Has(id) })
	l.ordered = tally{l.delivered.position, maps.Clone(l.delivered.sent)}
	stack.Up(l.port, e)
	if admitted {
		l.catchUp = &catchUp{}
		stack.Up(l.port, totalorder.NeedState{})
	}
	l.outbox.Rewind()
	l.sender.Schedule()
	l.checkWindow()
}

func (l *layer) onExcluded(e view.Excluded) {
	l.self, l.view, l.catchUp = 0, view.View{}, nil
	l.outbox = batch.Outbox{}
	stack.Up(l.port, e)
	l.checkWindow()
}
