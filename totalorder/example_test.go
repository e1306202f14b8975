package totalorder_test

import (
	"fmt"
	"time"

	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/layers/statetransfer"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/totalorder/sequencer"
	"github.com/pilha-go/pilha/view"
)

// An exampleBidder is a layer that bids once, as soon as it can. The first bid in the order wins.
type exampleBidder struct {
	name   string
	hasBid bool
	winner string
}

func (b *exampleBidder) Attach(p *stack.Port) error {
	stack.OnUp(p, func(s view.Status) {
		if s.State == view.Serving && !b.hasBid {
			b.hasBid = true
			stack.Down(p, totalorder.Broadcast{Msg: stack.NewMessage([]byte(b.name))})
		}
	})
	stack.OnUp(p, func(d totalorder.Deliver) {
		if d.Position == 1 {
			b.winner = string(d.Msg.Bytes())
		}
	})
	return nil
}

// Three simulated members broadcast at once. They all deliver the same message first, so they
// agree on a winner with no further messages.
func Example() {
	bidders := map[string]*exampleBidder{}
	g := sim.NewGroup(sim.Config{Seed: 1}, func(m *sim.Member) []stack.Layer {
		name := m.Command.Name
		bidders[name] = &exampleBidder{name: name}
		return []stack.Layer{
			reliable.New(),
			vsync.New(vsync.Config{Name: name, Expect: m.Command.Expect}),
			sequencer.New(),
			statetransfer.New(),
			m.OrderTap(),
			bidders[name],
		}
	})
	g.StartAll("a", "b", "c")
	g.Run(5 * time.Second)

	for _, name := range []string{"a", "b", "c"} {
		fmt.Println(name, "says that the winner is", bidders[name].winner)
	}
	// Output:
	// a says that the winner is a
	// b says that the winner is a
	// c says that the winner is a
}
