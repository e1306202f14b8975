package vsync_test

import (
	"fmt"
	"time"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// exampleApp sits on top of vsync. It records views and deliveries, and casts one message in each
// view that it leads.
type exampleApp struct{ seen []string }

func (a *exampleApp) Attach(p *stack.Port) error {
	stack.OnUp(p, func(e view.Installed) {
		a.seen = append(a.seen, e.View.String())
		if e.View.Leader() == e.Self {
			text := e.Self.Name + " leads"
			stack.Down(p, layers.Cast{Msg: stack.NewMessage([]byte(text))})
		}
	})
	stack.OnUp(p, func(e layers.Deliver) {
		a.seen = append(a.seen, string(e.Msg.Bytes()))
	})
	return nil
}

// Three processes bootstrap a group, and then its leader crashes. The survivors see the same views,
// with the same casts in each. The simulator stands in for the transport and gossip layers.
func Example() {
	apps := map[string]*exampleApp{}
	group := sim.NewGroup(sim.Config{Seed: 1}, func(m *sim.Member) []stack.Layer {
		name := m.Command.Name
		apps[name] = &exampleApp{}
		return []stack.Layer{
			reliable.New(),
			vsync.New(vsync.Config{Name: name, Expect: 3}),
			m.CastTap(), // the simulator's check of views and casts
			apps[name],
		}
	})
	group.StartAll("a", "b", "c")
	group.Run(5 * time.Second)
	group.Member("a").Crash()
	group.Run(5 * time.Second)

	fmt.Printf("b: %q\n", apps["b"].seen)
	fmt.Printf("c: %q\n", apps["c"].seen)
	// Output:
	// b: ["view 1: a b c" "a leads" "view 2: b c" "b leads"]
	// c: ["view 1: a b c" "a leads" "view 2: b c" "b leads"]
}
