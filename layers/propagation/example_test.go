package propagation_test

import (
	"fmt"
	"time"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/propagation"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/layers/statetransfer"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder/sequencer"
)

// An exampleCell is an application that replicates one string.
type exampleCell struct {
	port      *stack.Port
	value     string
	confirmed bool
}

func (c *exampleCell) Attach(p *stack.Port) error {
	c.port = p
	stack.OnUp(p, func(a layers.Apply) { c.value = string(a.Msg.Bytes()) })
	stack.OnUp(p, func(layers.Confirm) { c.confirmed = true })
	return nil
}

// In a simulated group, member a writes while its link to c is slow. Under Atomic, the write is
// confirmed only once c has applied it too. Under BestEffort, c still has the old value then.
func Example() {
	for _, mode := range []func() stack.Layer{propagation.Atomic, propagation.BestEffort} {
		cells := map[string]*exampleCell{}
		g := sim.NewGroup(sim.Config{Seed: 1}, func(m *sim.Member) []stack.Layer {
			name := m.Command.Name
			cells[name] = &exampleCell{value: "old"}
			return []stack.Layer{
				reliable.New(),
				vsync.New(vsync.Config{Name: name, Expect: m.Command.Expect}),
				sequencer.New(),
				statetransfer.New(),
				m.OrderTap(),
				mode(),
				cells[name],
			}
		})
		g.StartAll("a", "b", "c")
		g.Run(5 * time.Second)

		g.Delay("a", "c", 200*time.Millisecond)
		// The simulator has one goroutine. A real program would do this inside Port.Post.
		stack.Down(cells["a"].port, layers.Update{Msg: stack.NewMessage([]byte("new"))})
		g.Member("a").Wake()
		g.RunUntil(time.Second, func() bool { return cells["a"].confirmed })

		fmt.Println("a:", cells["a"].value, "c:", cells["c"].value)
	}
	// Output:
	// a: new c: new
	// a: new c: old
}
