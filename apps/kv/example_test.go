package kv_test

import (
	"context"
	"fmt"
	"log"

	"github.com/pilha-go/pilha/apps/kv"
	"github.com/pilha-go/pilha/layers/gossip"
	"github.com/pilha-go/pilha/layers/hlc"
	"github.com/pilha-go/pilha/layers/memtable"
	"github.com/pilha-go/pilha/layers/mesh"
	"github.com/pilha-go/pilha/layers/partition"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/repair"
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
