package causal_test

import (
	"fmt"
	"time"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/causal"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
)

// An exampleChat is a top layer that keeps what it hears. On member b, it answers the question.
type exampleChat struct {
	name  string
	port  *stack.Port
	heard []string
}

func (c *exampleChat) Attach(p *stack.Port) error {
	c.port = p
	stack.OnUp(p, func(d layers.Deliver) {
		text := string(d.Msg.Bytes())
		c.heard = append(c.heard, text)
		if c.name == "b" && text == "question" {
			c.say("answer")
		}
	})
	return nil
}

func (c *exampleChat) say(text string) {
	stack.Down(c.port, layers.Cast{Msg: stack.NewMessage([]byte(text))})
}

// In a simulated group, a's link to c is slow, so b's answer reaches c before a's question does.
// The layer holds the answer back until c has delivered the question.
func Example() {
	chats := map[string]*exampleChat{}
	g := sim.NewGroup(sim.Config{Seed: 1}, func(m *sim.Member) []stack.Layer {
		name := m.Command.Name
		chats[name] = &exampleChat{name: name}
		return []stack.Layer{
			reliable.New(),
			vsync.New(vsync.Config{Name: name, Expect: m.Command.Expect}),
			causal.New(),
			m.CausalTap(),
			chats[name],
		}
	})
	g.StartAll("a", "b", "c")
	g.Run(5 * time.Second)

	g.Delay("a", "c", 200*time.Millisecond)
	chats["a"].say("question") // a real program would do this inside Port.Post
	g.Member("a").Wake()
	g.Run(time.Second)

	fmt.Println(chats["c"].heard)
	// Output: [question answer]
}
