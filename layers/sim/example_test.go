package sim_test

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

// Greeter is the layer under test: it greets every view.
type Greeter struct{ heard int }

func (g *Greeter) Attach(p *stack.Port) error {
	stack.OnUp(p, func(e view.Installed) {
		stack.Down(p, layers.Cast{Msg: stack.NewMessage([]byte(e.View.String()))})
	})
	stack.OnUp(p, func(layers.Deliver) { g.heard++ })
	return nil
}

func Example() {
	greeters := map[string]*Greeter{}
	g := sim.NewGroup(sim.Config{Seed: 1}, func(m *sim.Member) []stack.Layer {
		c := m.Command
		greeters[c.Name] = &Greeter{}
		membership := vsync.New(vsync.Config{Name: c.Name, Expect: c.Expect})
		return []stack.Layer{reliable.New(), membership, m.CastTap(), greeters[c.Name]}
	})
	g.StartAll("a", "b", "c")
	g.Run(5 * time.Second)
	g.Partition([]string{"a"}, []string{"b", "c"})
	g.Run(5 * time.Second)
	fmt.Println(g.Member("a").Status.State, "|", g.Member("b").View, "|", greeters["b"].heard)

	// Then random faults, and a calm in which the group must recover.
	var commands []sim.Command
	for _, m := range g.Running() {
		commands = append(commands, m.Command)
	}
	g.Storm(sim.Storm{Commands: commands, Duration: 30 * time.Second})
	g.Calm(commands)
	fmt.Println(g.Check())
	// Output:
	// minority | view 2: b c | 5
	// <nil>
}
