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
	// AwaitAll makes a writer wait until every member of the view has applied its update or has
	// been excluded. Without it, a writer waits only for its own replica.
	AwaitAll bool
	// Barrier makes a reader wait for a barrier: a message that is sent through the order after
	// the reader has arrived. So a replica that has been cut off cannot answer from the past.
	// Readers that wait together share one barrier. Without it, a reader is answered at once, even
	// in a minority.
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
	kindUpdate  = iota + 1 // a Broadcast that carries the update
	kindBarrier            // a Broadcast
	kindApplied            // a Send that carries the last position applied
)

type layer struct {
	cfg  Config
	port *stack.Port
	self view.ID

	writers writers
	readers readers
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
	l.port = p
	l.writers.attach(p, l.cfg.AwaitAll)
	l.readers = readers{port: p, useBarrier: l.cfg.Barrier}
	stack.OnDown(p, l.onUpdate)
	stack.OnDown(p, l.readers.onQuery)
	stack.OnDown(p, l.onBroadcast)
	codec.PassSends(p)
	stack.OnUp(p, l.onDeliver)
	stack.OnUp(p, l.onReceive)
	stack.OnUp(p, l.onInstalled)
	stack.OnUp(p, l.onRestore)
	stack.OnUp(p, l.onResumed)
	stack.OnUp(p, l.onStatus)
	stack.OnUp(p, l.onExcluded)
	return nil
}

func (l *layer) onUpdate(u layers.Update) {
	u.Msg.Push(kindUpdate)
	stack.Down(l.port, totalorder.Broadcast{Msg: u.Msg})
}

// onBroadcast marks the broadcast of a layer above, so that onDeliver passes it back up.
func (l *layer) onBroadcast(b totalorder.Broadcast) {
	b.Msg.Push(layers.Passing)
	stack.Down(l.port, b)
}

func (l *layer) onDeliver(d totalorder.Deliver) {
	l.writers.setPosition(d.Position)
	own := d.From == l.self && !d.Again // a caller is answered only for the first delivery
	kind, ok := d.Msg.Pop()
	if ok && kind == layers.Passing {
		stack.Up(l.port, d)
		return
	}
	switch kind {
	case kindUpdate:
		stack.Up(l.port, layers.Apply{Msg: d.Msg, Own: own})
		if own {
			l.writers.appliedOwn()
		} else {
			l.writers.appliedFrom(d.From)
		}
	case kindBarrier:
		if own {
			l.readers.onBarrier()
		}
	default:
		l.port.Fail(codec.UnknownKind(kind))
	}
}

func (l *layer) onReceive(r layers.Receive) {
	kind, ok := r.Msg.Pop()
	if ok && kind == layers.Passing {
		stack.Up(l.port, r)
		return
	}
	position, ok := r.Msg.Pop()
	if ok && kind == kindApplied {
		l.writers.onAck(r.From, position)
	}
}

func (l *layer) onInstalled(e view.Installed) {
	l.self = e.Self.ID
	stack.Up(l.port, e)
	l.writers.setView(e.View, e.Self.ID)
}

func (l *layer) onRestore(r totalorder.Restore) {
	if r.Last {
		l.writers.setPosition(r.Position)
	}
	stack.Up(l.port, r)
}

func (l *layer) onResumed(r totalorder.Resumed) {
	l.writers.setPosition(r.Position)
	stack.Up(l.port, r)
}

func (l *layer) onStatus(s view.Status) {
	stack.Up(l.port, s)
	l.readers.setServing(s.State == view.Serving)
}

func (l *layer) onExcluded(e view.Excluded) {
	stack.Up(l.port, e)
	l.writers.reset()
	l.readers.reset()
}
