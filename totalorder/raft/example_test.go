package raft_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/layers/propagation"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/layers/statetransfer"
	"github.com/pilha-go/pilha/totalorder/raft"
)

// A write that three simulated servers have acknowledged survives a power failure of them all.
func Example() {
	world := sim.New(sim.Config{Seed: 1})
	names := []string{"a", "b", "c"}
	nodes := map[string]*sim.Node{}
	registers := map[string]*register.Array{}
	startAll := func() {
		for _, name := range names {
			registers[name] = register.New(register.Config{Size: 1})
			node, err := world.Start(name, names,
				reliable.New(),
				world.Disk(name).Layer(), // outside the simulator, this is package disk
				raft.New(raft.Config{Name: name, Expect: 3}),
				statetransfer.New(),
				propagation.Atomic(),
				registers[name],
			)
			if err != nil {
				log.Fatal(err)
			}
			nodes[name] = node
		}
		world.Run(10 * time.Second)
	}
	// Outside the simulator, a client simply calls Read and Write.
	call := func(at string, op register.Op) register.Result {
		ctx := context.Background()
		pending := registers[at].Submit(ctx, op)
		nodes[at].Wake()
		world.Run(time.Second)
		return pending.Wait(ctx)[0]
	}

	startAll()
	fmt.Println("write at a:", call("a", register.Op{Kind: register.OpWrite, Value: 42}).Err)
	for _, name := range names {
		nodes[name].Crash()
	}
	startAll()
	fmt.Println("read at c:", call("c", register.Op{Kind: register.OpRead}).Value)
	// Output:
	// write at a: <nil>
	// read at c: 42
}
