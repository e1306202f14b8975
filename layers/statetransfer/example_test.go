package statetransfer_test

import (
	"fmt"
	"strings"
	"time"

	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/layers/statetransfer"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/totalorder/sequencer"
)

// An exampleText is an application whose state is all the messages that it has delivered.
type exampleText struct {
	port     *stack.Port
	text     string
	incoming []byte // the chunks of a snapshot, until the last has come
}

func (t *exampleText) Attach(p *stack.Port) error {
	t.port = p
	stack.OnUp(p, func(d totalorder.Deliver) { t.text += string(d.Msg.Bytes()) })

	// A donor fills in the snapshot. Later deliveries must not change what the reader returns.
	stack.OnDown(p, func(s totalorder.Snapshot) {
		s.State = strings.NewReader(t.text)
		stack.Down(p, s)
	})

	// A joiner builds the new state on the side, and adopts it at the last chunk.
	stack.OnUp(p, func(r totalorder.Restore) {
		if r.First {
			t.incoming = nil
		}
		t.incoming = append(t.incoming, r.Data...)
		if r.Last {
			t.text = string(t.incoming)
		}
	})
	return nil
}

// A member joins a simulated group after a message has been delivered, and gets it as a snapshot.
func Example() {
	texts := map[string]*exampleText{}
	g := sim.NewGroup(sim.Config{Seed: 1}, func(m *sim.Member) []stack.Layer {
		name := m.Command.Name
		texts[name] = &exampleText{}
		return []stack.Layer{
			reliable.New(),
			vsync.New(vsync.Config{Name: name}),
			sequencer.New(),
			statetransfer.New(),
			m.OrderTap(),
			texts[name],
		}
	})
	founder := g.Start(sim.Command{Name: "a"})
	g.Run(5 * time.Second)
	// The simulator has one goroutine. A real program would do this inside Port.Post.
	stack.Down(texts["a"].port, totalorder.Broadcast{Msg: stack.NewMessage([]byte("written before b joined"))})
	founder.Wake()
	g.Run(time.Second)

	joiner := g.Start(sim.Command{Name: "b", Seeds: []string{"a"}})
	g.Run(5 * time.Second)
	fmt.Printf("b is %v, and has %q\n", joiner.Status.State, texts["b"].text)
	// Output: b is serving, and has "written before b joined"
}
