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

func Example() {
	ctx, db := context.Background(), graph.New(graph.Config{})
	order := group.Total(group.Config{Bind: "127.0.0.1:0"}) // or group.Durable
	s, err := stack.New(append(order, propagation.Atomic(), certify.New(certify.Config{}), db)...)
	if err == nil {
		err = s.Start()
	}
	if err != nil {
		log.Fatal(err)
	}

	err = db.Run(ctx, transaction.Serializable, func(tx *graph.Tx) error {
		return errors.Join(
			tx.Create(graph.Item{ID: "lis", Labels: []string{"City"}, Props: graph.Props{"name": graph.Text("Lisboa")}}),
			tx.Create(graph.Item{ID: "opo", Labels: []string{"City"}}),
			tx.Create(graph.Item{ID: "a1", From: "lis", Type: "ROAD", To: "opo"}),
		)
	})
	var path []string
	err = errors.Join(err, db.Run(ctx, transaction.Snapshot, func(tx *graph.Tx) (err error) {
		path, err = tx.Path(ctx, "lis", "opo")
		return err
	}))
	fmt.Println(path, errors.Join(err, s.Shutdown(ctx)))
	// Output: [lis opo] <nil>
}
