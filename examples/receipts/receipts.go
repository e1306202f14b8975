// Package receipts is a layer that tells a sender when all in the view have
// delivered one of its casts. docs/write-a-layer.md builds it step by step.
package receipts

import (
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// SeenByAll travels up when all in the view have delivered this process's casts up
// to the given one. They count from 1.
type SeenByAll struct{ Cast uint64 }

type layer struct {
	port      *stack.Port
	send      func(to view.ID, msg stack.Message)
	self      view.ID
	sent      uint64             // how many casts
	delivered uint64             // how many of them it has delivered itself
	reported  uint64             // how many of them all have seen
	seen      map[view.ID]uint64 // how many each process has seen
}

// New returns the layer.
func New() stack.Layer { return &layer{} }

func (*layer) Spec() stack.Spec {
	return stack.Spec{Name: "receipts", Needs: []stack.Guarantee{layers.ViewSynchrony}}
}

func (l *layer) Attach(p *stack.Port) error {
	l.port = p
	l.send = layers.PrivateSends(p, l.onReceipt)
	stack.OnDown(p, l.onCast)
	stack.OnUp(p, l.onDeliver)
	stack.OnUp(p, l.onInstalled)
	stack.OnUp(p, l.onExcluded)
	p.Gauge("unseen_casts", "Casts that not all have delivered.",
		func() float64 { return float64(l.sent - l.reported) })
	return nil
}

func (l *layer) onCast(c layers.Cast) {
	l.sent++
	c.Msg.Push(l.sent)
	stack.Down(l.port, c)
}

func (l *layer) onDeliver(d layers.Deliver) {
	number, ok := d.Msg.Pop()
	if !ok {
		return // never trust the wire
	}
	if d.From == l.self {
		l.delivered = number
	}
	var receipt stack.Message
	receipt.Push(number)
	l.send(d.From, receipt)
	stack.Up(l.port, d)
}

func (l *layer) onReceipt(r layers.Receive) {
	number, ok := r.Msg.Pop()
	if ok && number <= l.sent {
		l.seen[r.From] = max(l.seen[r.From], number)
		l.report()
	}
}

func (l *layer) report() {
	least := l.sent
	for _, count := range l.seen { // a minimum does not depend on the order
		least = min(least, count)
	}
	if least > l.reported {
		l.reported = least
		stack.Up(l.port, SeenByAll{Cast: least})
	}
}

// All who enter a view have delivered the same casts before it, and a newcomer is
// owed none of those.
func (l *layer) onInstalled(e view.Installed) {
	l.self, l.seen = e.Self.ID, map[view.ID]uint64{}
	for _, m := range e.View.All() {
		l.seen[m.ID] = l.delivered
	}
	stack.Up(l.port, e)
	l.report()
}

func (l *layer) onExcluded(e view.Excluded) {
	*l = layer{port: l.port, send: l.send}
	stack.Up(l.port, e)
}
