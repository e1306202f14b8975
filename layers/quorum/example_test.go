package quorum_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/layers/mesh"
	"github.com/pilha-go/pilha/layers/quorum"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
)

// Three simulated servers have a vote each, so any two of them can read and write.
func Example() {
	world := sim.New(sim.Config{Seed: 1})
	names := []string{"a", "b", "c"}
	nodes := map[string]*sim.Node{}
	registers := map[string]*register.Array{}
	for _, name := range names {
		registers[name] = register.New(register.Config{Size: 1})
		node, err := world.Start(name, names,
			reliable.New(),
			mesh.New(mesh.Config{Name: name, Expect: 3}),
			quorum.New(quorum.Config{Total: 3, Read: 2, Write: 2}),
			registers[name],
		)
		if err != nil {
			log.Fatal(err)
		}
		nodes[name] = node
	}
	world.Run(10 * time.Second)

	// Outside the simulator, a client simply calls Read and Write.
	call := func(at string, op register.Op) register.Result {
		ctx := context.Background()
		pending := registers[at].Submit(ctx, op)
		nodes[at].Wake()
		world.Run(time.Second)
		return pending.Wait(ctx)[0]
	}

	world.Partition([]string{"a", "b"}, []string{"c"})
	world.Run(10 * time.Second)
	fmt.Println("write at a:", call("a", register.Op{Kind: register.OpWrite, Value: 42}).Err)
	fmt.Println("read at c:", call("c", register.Op{Kind: register.OpRead}).Err)

	world.Heal()
	world.Run(10 * time.Second)
	nodes["a"].Crash()
	fmt.Println("read at c:", call("c", register.Op{Kind: register.OpRead}).Value)
	// Output:
	// write at a: <nil>
	// read at c: unavailable: no quorum is in reach: 1 of 3 votes, and it takes 2
	// read at c: 42
}

func ExampleConfig_Check() {
	fmt.Println(quorum.Config{Total: 5, Read: 2, Write: 4}.Check())
	fmt.Println(quorum.Config{Total: 5, Read: 2, Write: 3}.Check())
	// Output:
	// <nil>
	// a read could miss a write: R + W > N must hold, but the read weight is 2, the write weight 3 and the total 5
}
