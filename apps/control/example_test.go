package control_test

import (
	"context"
	"fmt"
	"log"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/apps/group"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A program puts a panel in its stack, and waits until the process serves. This process has no
// seeds, so it founds a group of one.
func Example() {
	panel := control.New()
	below := group.FIFO(group.Config{Name: "ana", Bind: "127.0.0.1:0", Group: "example"})
	s, err := stack.New(append(below, panel)...)
	if err != nil {
		log.Fatal(err)
	}
	if err := s.Start(); err != nil {
		log.Fatal(err)
	}

	ctx := context.Background()
	status, err := panel.Await(ctx, func(s control.Status) bool { return s.State == view.Serving })
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(status.State, "in", status.View)

	if err := s.Shutdown(ctx); err != nil {
		log.Fatal(err)
	}
	// Output: serving in view 1: ana
}
