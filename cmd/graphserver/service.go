package main

import (
	"context"
	"fmt"

	"github.com/pilha-go/pilha/apps/graph"
	"github.com/pilha-go/pilha/cmd/internal/server"
	"github.com/pilha-go/pilha/transaction"
)

// A service is the graph on one replica, as the servers' shell sees it.
type service struct{ db *graph.DB }

func (s service) NewBatch() server.Batch { return &batch{db: s.db} }

func (s service) Contents() server.Contents {
	sum := s.db.Summary()
	return server.Contents{
		Mode:    "certify",
		Applied: sum.Applied,
		Digest:  sum.Digest,
		Extra:   fmt.Sprintf("nodes=%d edges=%d", sum.Nodes, sum.Edges),
	}
}

// Refresh waits only for the replica to have joined, since a read is local.
func (s service) Refresh(ctx context.Context) error {
	tx, err := s.db.Begin(ctx, transaction.Snapshot)
	if err == nil {
		tx.Abort()
	}
	return err
}

func (s service) NewTransaction() server.Transaction { return &multi{db: s.db} }
