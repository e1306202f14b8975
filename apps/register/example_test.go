package register_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/layers/gossip"
	"github.com/pilha-go/pilha/layers/propagation"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/statetransfer"
	"github.com/pilha-go/pilha/layers/transport"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder/sequencer"
)

// This process has no seeds, so it founds a group. Another joins it by naming
// its address in gossip.Config.Seeds.
func Example() {
	regs := register.New(register.Config{Size: 1024})
	s, err := stack.New(
		transport.New(transport.Config{Bind: "127.0.0.1:0", Group: "example"}),
		gossip.New(gossip.Config{}),
		reliable.New(), vsync.New(vsync.Config{}), sequencer.New(),
		statetransfer.New(), propagation.Atomic(),
		regs,
	)
	if err != nil {
		log.Fatal(err)
	}
	if err := s.Start(); err != nil {
		log.Fatal(err)
	}

	ctx := context.Background()
	fmt.Println(regs.Write(ctx, 3, 42))
	fmt.Println(regs.Add(ctx, 3, 1))
	fmt.Println(regs.Write(ctx, 5000, 1))
	fmt.Println(s.Shutdown(ctx))
	// Output:
	// <nil>
	// 43 <nil>
	// range: there is no register 5000; use 0 to 1023
	// <nil>
}

// The addresses are the --listen ports of three regservers.
func ExampleDial() {
	ctx := context.Background()
	client, err := register.Dial(ctx, register.ClientConfig{
		Addrs: []string{"127.0.0.1:7000", "127.0.0.1:7001", "127.0.0.1:7002"},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = client.Close() }()

	sum, err := client.Add(ctx, 3, 1)
	switch {
	case errors.Is(err, register.ErrUnknown):
		fmt.Println("it may or may not have been added")
	case err != nil:
		fmt.Println("it has not been added:", err)
	default:
		fmt.Println("the sum is", sum)
	}
}
