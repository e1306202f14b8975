package propagation

import (
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// BestEffort returns a layer that answers a writer once its update is applied
// on its own replica, and a reader at once. A read may therefore miss a write
// that another replica has already answered. A replica in a minority still
// answers reads.
func BestEffort() stack.Layer { return &bestEffort{} }

type bestEffort struct{ self view.ID }

func (*bestEffort) Spec() stack.Spec { return spec("besteffort") }

func (l *bestEffort) Attach(p *stack.Port) error {
	attachWrites(p)
	stack.OnUp(p, func(e view.Installed) {
		l.self = e.Self.ID
		stack.Up(p, e)
	})
	stack.OnUp(p, func(d totalorder.Deliver) {
		switch kind, ok := d.Msg.Pop(); {
		case ok && kind == layers.Passing:
			stack.Up(p, d)
		case kind == kindUpdate:
			stack.Up(p, layers.Apply{Msg: d.Msg, Own: d.From == l.self})
			if d.From == l.self {
				stack.Up(p, layers.Confirm{Count: 1})
			}
		}
	})
	stack.OnDown(p, func(q layers.Query) { stack.Up(p, layers.Readable{Ticket: q.Ticket}) })
	return nil
}
