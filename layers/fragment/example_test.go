package fragment_test

import (
	"fmt"
	"time"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/fragment"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
)

// An exampleScale is a top layer that keeps the size of each cast that it delivers.
type exampleScale struct {
	port  *stack.Port
	sizes []int
}

func (*exampleScale) Spec() stack.Spec {
	return stack.Spec{Name: "scale", Needs: []stack.Guarantee{fragment.Large}}
}

func (s *exampleScale) Attach(p *stack.Port) error {
	s.port = p
	stack.OnUp(p, func(d layers.Deliver) { s.sizes = append(s.sizes, d.Msg.Len()) })
	return nil
}

// In a simulated group, a casts ten million bytes and then five. Member c crashes in the middle of
// the first message. Member b still delivers both, whole and in order.
func Example() {
	scales := map[string]*exampleScale{}
	g := sim.NewGroup(sim.Config{Seed: 1}, func(m *sim.Member) []stack.Layer {
		name := m.Command.Name
		scales[name] = &exampleScale{}
		return []stack.Layer{
			reliable.New(),
			vsync.New(vsync.Config{Name: name, Expect: m.Command.Expect}),
			fragment.New(),
			m.CastTap(),
			scales[name],
		}
	})
	g.StartAll("a", "b", "c")
	g.Run(5 * time.Second)

	g.Throttle("a", "b", 5_000_000)
	for _, size := range []int{10_000_000, 5} {
		// A real program would do this inside Port.Post.
		stack.Down(scales["a"].port, layers.Cast{Msg: stack.NewMessage(make([]byte, size))})
	}
	g.Member("a").Wake()
	g.Run(time.Second)
	g.Member("c").Crash()
	g.Run(10 * time.Second)

	fmt.Println(scales["b"].sizes)
	// Output: [10000000 5]
}
