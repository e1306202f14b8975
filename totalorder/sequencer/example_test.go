package sequencer_test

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
)

// An exampleLog is a top layer that keeps what is delivered.
type exampleLog struct {
	port    *stack.Port
	entries []string
}

func (l *exampleLog) Attach(p *stack.Port) error {
	l.port = p
	stack.OnUp(p, func(d totalorder.Deliver) {
		l.entries = append(l.entries, fmt.Sprintf("%d:%s", d.Position, d.Msg.Bytes()))
	})
	return nil
}

// The leader of a simulated group crashes while the other two broadcast. They submit their
// messages again to the next leader, and deliver each of them once, in the same order.
func Example() {
	logs := map[string]*exampleLog{}
	g := sim.NewGroup(sim.Config{Seed: 1}, func(m *sim.Member) []stack.Layer {
		name := m.Command.Name
		logs[name] = &exampleLog{}
		return []stack.Layer{
			reliable.New(),
			vsync.New(vsync.Config{Name: name, Expect: m.Command.Expect}),
			sequencer.New(),
			statetransfer.New(),
			m.OrderTap(),
			logs[name],
		}
	})
	g.StartAll("a", "b", "c")
	g.Run(5 * time.Second)
	fmt.Println("leader:", g.Member("b").View.Leader().Name)

	g.Member("a").Crash()
	for _, name := range []string{"b", "c"} {
		// The simulator has one goroutine. A real program would do this inside Port.Post.
		stack.Down(logs[name].port, totalorder.Broadcast{Msg: stack.NewMessage([]byte("from " + name))})
		g.Member(name).Wake()
	}
	g.Run(5 * time.Second)

	fmt.Println("leader:", g.Member("b").View.Leader().Name)
	fmt.Println("b:", logs["b"].entries)
	fmt.Println("c:", logs["c"].entries)
	// Output:
	// leader: a
	// leader: b
	// b: [1:from b 2:from c]
	// c: [1:from b 2:from c]
}
