package optimistic_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/layers/hlc"
	"github.com/pilha-go/pilha/layers/mesh"
	"github.com/pilha-go/pilha/layers/optimistic"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
)

// Two simulated servers both write a register while they are apart. When they meet again, the additive
// resolver keeps both changes.
func Example() {
	world := sim.New(sim.Config{Seed: 1})
	names := []string{"a", "b"}
	nodes := map[string]*sim.Node{}
	registers := map[string]*register.Array{}
	for _, name := range names {
		registers[name] = register.New(register.Config{Size: 1})
		node, err := world.Start(name, names,
			reliable.New(),
			mesh.New(mesh.Config{Name: name, Expect: 2}),
			hlc.New(),
			optimistic.New(optimistic.Config{Resolver: optimistic.Named("additive")}),
			registers[name],
		)
		if err != nil {
			log.Fatal(err)
		}
		nodes[name] = node
	}
	world.Run(10 * time.Second)

	// Outside the simulator, a client simply calls Read and Write.
	call := func(at string, op register.Op) int64 {
		ctx := context.Background()
		pending := registers[at].Submit(ctx, op)
		nodes[at].Wake()
		world.Run(time.Second)
		result := pending.Wait(ctx)[0]
		if result.Err != nil {
			log.Fatal(result.Err)
		}
		return result.Value
	}
	read := register.Op{Kind: register.OpRead}

	call("a", register.Op{Kind: register.OpWrite, Value: 2})
	fmt.Println("together:", call("a", read), call("b", read))

	world.Partition([]string{"a"}, []string{"b"})
	call("a", register.Op{Kind: register.OpWrite, Value: 4})
	call("b", register.Op{Kind: register.OpWrite, Value: 6})
	fmt.Println("apart:", call("a", read), call("b", read))

	world.Heal()
	world.Run(10 * time.Second)
	fmt.Println("together again:", call("a", read), call("b", read))
	// Output:
	// together: 2 2
	// apart: 4 6
	// together again: 8 8
}
