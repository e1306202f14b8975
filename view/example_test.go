package view_test

import (
	"fmt"
	"slices"
	"time"

	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// watcher is a layer that prints the views of the process named "a".
type watcher struct{}

func (watcher) Attach(p *stack.Port) error {
	stack.OnUp(p, func(e view.Installed) {
		if e.Self.Name == "a" {
			fmt.Printf("%s, joiners: %d\n", e.View, len(e.View.Joiners))
		}
	})
	return nil
}

// A layer follows the group by subscribing to Installed. Here, in the simulator, one process
// founds a group, and a second one joins it and leaves again.
func Example() {
	g := sim.NewGroup(sim.Config{}, func(m *sim.Member) []stack.Layer {
		return []stack.Layer{reliable.New(), vsync.New(vsync.Config{Name: m.Command.Name}), m.CastTap(), watcher{}}
	})
	g.Start(sim.Command{Name: "a"})
	g.Settle(time.Minute)

	b := g.Start(sim.Command{Name: "b", Seeds: []string{"a"}})
	g.Settle(time.Minute)

	b.Leave()
	g.Settle(time.Minute)
	// Output:
	// view 1: a, joiners: 0
	// view 2: a, joiners: 1
	// view 3: a b, joiners: 0
	// view 4: a, joiners: 0
}

// When a group of four splits in two, only the half with the oldest member can go on.
func ExampleView_Quorum() {
	v := view.View{Members: []view.Member{{ID: 1}, {ID: 2}, {ID: 3}, {ID: 4}}}
	for _, side := range [][]view.ID{{1, 2}, {3, 4}, {2, 3, 4}} {
		inSide := func(id view.ID) bool { return slices.Contains(side, id) }
		fmt.Printf("%d %t\n", side, v.Quorum(inSide))
	}
	// Output:
	// [1 2] true
	// [3 4] false
	// [2 3 4] true
}
