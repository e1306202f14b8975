package transport_test

import (
	"fmt"
	"log"
	"net/netip"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/gossip"
	"github.com/pilha-go/pilha/layers/transport"
	"github.com/pilha-go/pilha/stack"
)

// greeter is a layer that sends a datagram to each process that gossip finds.
type greeter struct {
	name  string
	addr  chan netip.AddrPort // where this process listens
	heard chan string         // the first datagram that it gets
}

func (g greeter) Attach(p *stack.Port) error {
	stack.OnUp(p, func(b layers.Bound) { g.addr <- b.Addr })
	stack.OnUp(p, func(c layers.Contacts) {
		for _, peer := range c.Others {
			stack.Down(p, layers.Datagram{Peer: peer, Msg: stack.NewMessage([]byte("hello from " + g.name))})
		}
	})
	stack.OnUp(p, func(d layers.Datagram) {
		select {
		case g.heard <- string(d.Msg.Bytes()):
		default: // a handler must not block
		}
	})
	return nil
}

// Two processes on loopback find each other, though only the second is given a seed.
func Example() {
	start := func(name string, seeds ...string) (greeter, *stack.Stack) {
		g := greeter{name: name, addr: make(chan netip.AddrPort, 1), heard: make(chan string, 1)}
		s, err := stack.New(
			transport.New(transport.Config{Bind: "127.0.0.1:0"}), // any free port
			gossip.New(gossip.Config{Seeds: seeds}),
			g,
		)
		if err != nil {
			log.Fatal(err)
		}
		if err := s.Start(); err != nil {
			log.Fatal(err)
		}
		return g, s
	}
	a, stackA := start("a")
	seed := <-a.addr
	b, stackB := start("b", seed.String())

	fmt.Println("a got:", <-a.heard)
	fmt.Println("b got:", <-b.heard)

	_ = stackA.Close()
	_ = stackB.Close()
	// Output:
	// a got: hello from b
	// b got: hello from a
}
