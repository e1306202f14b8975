package graph_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/pilha-go/pilha/apps/graph"
	"github.com/pilha-go/pilha/apps/group"
	"github.com/pilha-go/pilha/layers/certify"
	"github.com/pilha-go/pilha/layers/propagation"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/transaction"
)

// This program embeds a replica. It has no seeds, so it founds a group of one.
func Example() {
	db := graph.New(graph.Config{})
	order := group.Total(group.Config{Bind: "127.0.0.1:0"}) // or group.Durable
	s, err := stack.New(append(order, propagation.Atomic(), certify.New(certify.Config{}), db)...)
	if err != nil {
		log.Fatal(err)
	}
	if err := s.Start(); err != nil {
		log.Fatal(err)
	}

	ctx := context.Background()
	city := []string{"City"}
	err = db.Run(ctx, transaction.Serializable, func(tx *graph.Tx) error {
		return errors.Join(
			tx.Create(graph.Item{ID: "lis", Labels: city, Props: graph.Props{"name": graph.Text("Lisboa")}}),
			tx.Create(graph.Item{ID: "opo", Labels: city}),
			tx.Create(graph.Item{ID: "a1", From: "lis", Type: "ROAD", To: "opo"}),
		)
	})
	if err != nil {
		log.Fatal(err)
	}

	var path []string
	err = db.Run(ctx, transaction.Snapshot, func(tx *graph.Tx) (err error) {
		path, err = tx.Path(ctx, "lis", "opo")
		return err
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(path)

	if err := s.Shutdown(ctx); err != nil {
		log.Fatal(err)
	}
	// Output: [lis opo]
}
