package main

import (
	"fmt"
	"slices"

	"github.com/pilha-go/pilha/apps/kv"
	"github.com/pilha-go/pilha/cmd/internal/server"
	"github.com/pilha-go/pilha/internal/statuspage"
)

// A service is the store on one server, as the servers' shell sees it.
type service struct{ store *kv.Store }

func (s service) NewBatch() server.Batch { return &batch{store: s.store} }

func (s service) Contents() server.Contents {
	sum := s.store.Summary()
	return server.Contents{
		Mode:    "eventual",
		Applied: sum.Changes,
		Digest:  sum.Digest,
		Extra: fmt.Sprintf("partitions=%d keys=%d underreplicated=%d tombstones=%d",
			sum.Partitions, sum.Keys, sum.Underreplicated, sum.Tombstones),
	}
}

// Partitions implements [server.Partitioner].
func (s service) Partitions() (all []statuspage.Partition) {
	placement := s.store.Placement()
	for _, p := range placement.Partitions {
		cell := statuspage.Partition{Holders: holderNames(p.Holders), Health: health(p.Holders, placement.Redundancy)}
		cell.Mine = slices.ContainsFunc(p.Holders, func(h kv.Holder) bool { return h.Name == placement.Self })
		all = append(all, cell)
	}
	return all
}

// ready is the state of a holder that has caught up.
const ready = "ready"

// holderNames returns the names, each with its state unless that is ready.
func holderNames(holders []kv.Holder) (all []string) {
	for _, h := range holders {
		if h.State != ready {
			h.Name += " (" + h.State + ")"
		}
		all = append(all, h.Name)
	}
	return all
}

// health returns the Health of a [statuspage.Partition].
func health(holders []kv.Holder, redundancy int) string {
	switch {
	case slices.ContainsFunc(holders, func(h kv.Holder) bool { return h.State != ready }):
		return "moving"
	case len(holders) < redundancy:
		return "short"
	}
	return "well"
}
