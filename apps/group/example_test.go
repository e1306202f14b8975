package group_test

import (
	"context"
	"fmt"
	"log"

	"github.com/pilha-go/pilha/apps/group"
)

// This process has no seeds, so it founds a group. Another joins it by naming its address in
// Config.Seeds.
func Example() {
	ctx := context.Background()
	g, err := group.Join(ctx, group.Total(group.Config{Name: "ana", Bind: "127.0.0.1:0", Group: "example"}))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(g.Broadcast(ctx, []byte("hello")))
	for {
		e, err := g.Receive(ctx)
		if err != nil {
			log.Fatal(err)
		}
		if e.Kind == group.Message {
			fmt.Printf("%s says %s\n", e.From.Name, e.Data)
			break
		}
		fmt.Println(e.View)
	}
	fmt.Println(g.Leave(ctx))
	// Output:
	// <nil>
	// view 1: ana
	// ana says hello
	// <nil>
}
