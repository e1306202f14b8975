package layers_test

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

// greeter is a layer that casts its name in each view, and keeps the names that it is delivered.
type greeter struct{ heard map[string]bool }

// Spec names a guarantee, not a layer: anything that provides view synchrony will do.
func (*greeter) Spec() stack.Spec {
	return stack.Spec{Name: "greeter", Needs: []stack.Guarantee{layers.ViewSynchrony}}
}

// Attach uses the events that go with that guarantee.
func (g *greeter) Attach(p *stack.Port) error {
	g.heard = map[string]bool{}
	stack.OnUp(p, func(e view.Installed) {
		stack.Down(p, layers.Cast{Msg: stack.NewMessage([]byte(e.Self.Name))})
	})
	stack.OnUp(p, func(d layers.Deliver) { g.heard[string(d.Msg.Bytes())] = true })
	return nil
}

func Example() {
	// A stack that lacks the guarantee is refused.
	_, err := stack.New(&greeter{})
	fmt.Println(err)

	// The simulator stands in for transport and gossip.
	greeters := map[string]*greeter{"a": {}, "b": {}, "c": {}}
	g := sim.NewGroup(sim.Config{}, func(m *sim.Member) []stack.Layer {
		membership := vsync.New(vsync.Config{Name: m.Command.Name, Expect: m.Command.Expect})
		return []stack.Layer{reliable.New(), membership, m.CastTap(), greeters[m.Command.Name]}
	})
	g.StartAll("a", "b", "c")
	g.Run(5 * time.Second)
	fmt.Println(greeters["a"].heard)
	// Output:
	// greeter needs view synchrony below it; add vsync
	// map[a:true b:true c:true]
}
