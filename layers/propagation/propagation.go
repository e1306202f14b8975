// Package propagation spreads an application's updates to all replicas, and
// says when writers and readers may be answered.
//
// It needs [totalorder.Order] and provides [layers.Propagation]. Every replica applies the same
// updates in the same order, and an update that has been confirmed survives for as long as a
// quorum does. The [Config] decides what a read may return.
package propagation

import (
	"errors"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// Config sets up the layer.
type Config struct {
	// Mode is the name of this way of replicating. A joiner with another is refused.
	Mode string
	// AwaitAll answers a writer when every member of the view has applied its update or has
	// been excluded. Otherwise that is when its own replica has.
	AwaitAll bool
	// Barrier answers a reader when a barrier has come through the order that was sent after
	// the reader arrived, so a replica that has been cut off cannot answer from the past.
	// Readers that wait together share one. Otherwise a reader is answered at once, even in a
	// minority.
	Barrier bool
}

// Atomic returns a layer under which reads and writes are linearizable: once
// anyone has seen a write, every later read on any replica sees it.
func Atomic() stack.Layer { return New(Config{Mode: "atomic", AwaitAll: true, Barrier: true}) }

// BestEffort returns a layer under which nobody waits for another replica to apply. A read may
// therefore miss a write that another replica has already answered.
func BestEffort() stack.Layer { return New(Config{Mode: "besteffort"}) }

// New returns the layer.
func New(cfg Config) stack.Layer { return &layer{cfg: cfg} }

// Kinds of message.
const (
	kindUpdate  = iota + 1 // a Broadcast: then the update
	kindBarrier            // a Broadcast
	kindApplied            // a Send: then the last position applied
)

type layer struct {
	cfg     Config
	port    *stack.Port
	self    view.ID
	view    view.View
	serving bool

	writers
	readers
}

func (l *layer) Spec() stack.Spec {
	s := stack.Spec{
		Name:     "propagation/" + l.cfg.Mode,
		Needs:    []stack.Guarantee{totalorder.Order, layers.Views},
		Provides: []stack.Guarantee{layers.Replication, layers.Propagation},
		Settings: stack.Settings{{Name: membership.ModeSetting, Value: l.cfg.Mode}},
	}
	if l.cfg.Barrier {
		s.Provides = append(s.Provides, layers.FreshReads)
	}
	return s
}

func (l *layer) Attach(p *stack.Port) error {
	if view.CheckName(l.cfg.Mode) != nil {
		return errors.New("the mode needs a name of one word")
	}
	l.port, l.acker = p, p.NewTask(l.acknowledge)
	stack.OnDown(p, func(u layers.Update) {
		u.Msg.Push(kindUpdate)
		stack.Down(p, totalorder.Broadcast{Msg: u.Msg})
	})
	stack.OnDown(p, func(q layers.Query) {
		l.asked = q.Ticket
		l.serveReads()
	})
	stack.OnDown(p, func(b totalorder.Broadcast) {
		b.Msg.Push(layers.Passing)
		stack.Down(p, b)
	})
	codec.PassSends(p)
	stack.OnUp(p, l.onDeliver)
	stack.OnUp(p, l.onReceive)
	stack.OnUp(p, func(e view.Installed) {
		l.self, l.view = e.Self.ID, e.View
		stack.Up(p, e)
		l.recount()
	})
	stack.OnUp(p, func(r totalorder.Restore) {
		if r.Last {
			l.position = r.Position
		}
		stack.Up(p, r)
	})
	stack.OnUp(p, func(r totalorder.Resumed) {
		l.position = r.Position
		stack.Up(p, r)
	})
	stack.OnUp(p, func(s view.Status) {
		l.serving = s.State == view.Serving
		stack.Up(p, s)
		l.serveReads()
	})
	stack.OnUp(p, func(e view.Excluded) {
		l.view, l.writers, l.covered, l.serving = view.View{}, writers{acker: l.acker}, 0, false
		stack.Up(p, e)
		l.serveReads()
	})
	return nil
}

func (l *layer) onDeliver(d totalorder.Deliver) {
	l.position = d.Position
	own := d.From == l.self && !d.Again
	switch kind, ok := d.Msg.Pop(); {
	case ok && kind == layers.Passing:
		stack.Up(l.port, d)
	case kind == kindUpdate:
		stack.Up(l.port, layers.Apply{Msg: d.Msg, Own: own})
		l.onApplied(d.From, own)
	case kind == kindBarrier && own:
		l.onBarrier()
	case kind != kindBarrier:
		l.port.Fail(codec.UnknownKind(kind))
	}
}
