package primary

import (
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

type layer struct{}

// New returns the layer.
func New() stack.Layer { return layer{} }

func (layer) Spec() stack.Spec {
	return stack.Spec{
		Name:     "primary",
		Needs:    []stack.Guarantee{layers.Views, layers.Propagation},
		Provides: []stack.Guarantee{layers.OneMaster},
	}
}

func (layer) Attach(p *stack.Port) error {
	var master view.Member
	stack.OnUp(p, func(e view.Installed) {
		stack.Up(p, e)
		if e.View.Leader() != master {
			master = e.View.Leader()
			p.Log().Debug("a new master", "name", master.Name, "event", logevent.PrimaryNewMaster)
		}
		stack.Up(p, layers.Mastery{Master: master, Own: master.ID == e.Self.ID})
	})
	return nil
}
