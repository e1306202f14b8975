package kv_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/pilha-go/pilha/apps/kv"
	"github.com/pilha-go/pilha/layers/gossip"
	"github.com/pilha-go/pilha/layers/hlc"
	"github.com/pilha-go/pilha/layers/memtable"
	"github.com/pilha-go/pilha/layers/mesh"
	"github.com/pilha-go/pilha/layers/partition"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/repair"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/layers/transport"
	"github.com/pilha-go/pilha/stack"
)

// This process has no seeds, so it founds a store. Another joins it by naming its address in
// gossip.Config.Seeds, and is given its share of the keys.
func Example() {
	store := kv.New(kv.Config{})
	s, err := stack.New(
		memtable.New(),
		transport.New(transport.Config{Bind: "127.0.0.1:0", Group: "example"}),
		gossip.New(gossip.Config{}), reliable.New(), mesh.New(mesh.Config{}),
		hlc.New(), repair.New(repair.Config{}), partition.New(partition.Config{}),
		store,
	)
	if err != nil {
		log.Fatal(err)
	}
	if err := s.Start(); err != nil {
		log.Fatal(err)
	}

	ctx, city := context.Background(), []byte("city")
	fmt.Println(store.Set(ctx, city, []byte("Lisboa")))
	fmt.Println(store.CAS(ctx, city, []byte("Lisboa"), []byte("Porto")))
	value, found, err := store.Get(ctx, city)
	fmt.Println(string(value), found, err)
	fmt.Println(s.Shutdown(ctx))
	// Output:
	// <nil>
	// true <nil>
	// Porto true <nil>
	// <nil>
}

// Three servers run in the simulator. A call on one of them writes two keys, and that server then
// crashes. Each partition has two holders, so another server still finds both keys.
func ExampleStore_Submit() {
	world := sim.New(sim.Config{Seed: 1})
	names := []string{"a", "b", "c"}
	stores := map[string]*kv.Store{}
	nodes := map[string]*sim.Node{}
	for _, name := range names {
		stores[name] = kv.New(kv.Config{})
		node, err := world.Start(name, names,
			memtable.New(), reliable.New(), mesh.New(mesh.Config{Name: name, Expect: len(names)}),
			hlc.New(), repair.New(repair.Config{}), partition.New(partition.Config{Partitions: 16}),
			stores[name],
		)
		if err != nil {
			log.Fatal(err)
		}
		nodes[name] = node
	}
	world.Run(5 * time.Second)

	// Submit does not wait, so the simulator can run before Wait is called.
	ctx := context.Background()
	writes := stores["a"].Submit(ctx,
		kv.Op{Kind: kv.OpSet, Key: []byte("city"), Value: []byte("Lisboa")},
		kv.Op{Kind: kv.OpSet, Key: []byte("river"), Value: []byte("Tejo")},
	)
	world.Run(time.Second)
	for _, result := range writes.Wait(ctx) {
		fmt.Println("set:", result.Err)
	}

	nodes["a"].Crash()
	reads := stores["b"].Submit(ctx,
		kv.Op{Kind: kv.OpGet, Key: []byte("city")},
		kv.Op{Kind: kv.OpGet, Key: []byte("river")},
	)
	world.Run(10 * time.Second)
	for _, result := range reads.Wait(ctx) {
		fmt.Println("get:", string(result.Value), result.Err)
	}
	// Output:
	// set: <nil>
	// set: <nil>
	// get: Lisboa <nil>
	// get: Tejo <nil>
}
