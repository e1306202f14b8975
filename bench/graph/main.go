//go:build linux

// Graph is a member of the benchmark: a replica of the graph on graphserver's stack, with
// its clients in the same process.
package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io"
	"log"
	"log/slog"
	"math/rand/v2"
	"os"
	"strconv"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/apps/graph"
	"github.com/pilha-go/pilha/apps/group"
	"github.com/pilha-go/pilha/bench/member"
	"github.com/pilha-go/pilha/layers/certify"
	"github.com/pilha-go/pilha/layers/propagation"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/transaction"
)

func main() {
	slog.SetLogLoggerLevel(slog.LevelWarn)
	err := serve(context.Background(), json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout))
	if !errors.Is(err, io.EOF) {
		log.Fatal(err)
	}
}

func serve(ctx context.Context, in *json.Decoder, out *json.Encoder) error {
	var c member.Config
	if err := in.Decode(&c); err != nil {
		return err
	}
	db, panel := graph.New(graph.Config{}), control.New()
	order := group.Total(group.Config{Bind: c.Addrs[c.Index], Seeds: c.Addrs, Expect: len(c.Addrs)})
	s, err := stack.New(append(order, propagation.Atomic(), panel, certify.New(certify.Config{}), db)...)
	if err != nil {
		return err
	}
	if err := s.Start(); err != nil {
		return err
	}
	status, err := panel.Await(ctx, func(s control.Status) bool { return len(s.View.Members) == len(c.Addrs) })
	if err != nil {
		return err
	}
	if err := out.Encode(member.Ready{Leads: status.View.Leader().Name == status.Name}); err != nil {
		return err
	}
	for {
		var order member.GraphOrder
		if err := in.Decode(&order); err != nil {
			return err
		}
		report, err := obey(ctx, db, order)
		if err != nil {
			return err
		}
		if err := out.Encode(report); err != nil {
			return err
		}
	}
}

func obey(ctx context.Context, db *graph.DB, o member.GraphOrder) (member.GraphReport, error) {
	var attempts, commits atomic.Uint64
	var clients errgroup.Group
	if o.Fill {
		clients.Go(func() error { return fill(ctx, db, o.Nodes) })
	}
	for range o.Clients {
		clients.Go(func() (err error) {
			for end := time.Now().Add(o.For); err == nil && time.Now().Before(end); commits.Add(1) {
				err = db.Run(ctx, transaction.Serializable, func(tx *graph.Tx) error {
					attempts.Add(1)
					return visit(ctx, tx, strconv.Itoa(rand.IntN(o.Nodes)))
				})
			}
			return err
		})
	}
	var usage syscall.Rusage
	err := cmp.Or(clients.Wait(), syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	sum := db.Summary()
	return member.GraphReport{
		Commits: commits.Load(), Aborts: attempts.Load() - commits.Load(), Applied: sum.Applied, Digest: sum.Digest,
		CPU: time.Duration(usage.Utime.Nano() + usage.Stime.Nano()),
	}, err
}

// visit follows a node's edge, and counts a visit to the neighbour.
func visit(ctx context.Context, tx *graph.Tx, id string) error {
	next, err := tx.Out(ctx, id, "")
	if err != nil {
		return err
	}
	neighbour, err := tx.Get(ctx, next[0])
	if err != nil {
		return err
	}
	visits, _ := neighbour.Props["visits"].Int()
	return tx.Set(neighbour.ID, "visits", graph.Int(visits+1))
}

// fill makes a chain, in which each node has an edge to the one before.
func fill(ctx context.Context, db *graph.DB, nodes int) (err error) {
	const step = 2000
	for first := 0; first < nodes && err == nil; first += step {
		err = db.Run(ctx, transaction.Snapshot, func(tx *graph.Tx) (err error) {
			for i := first; i < min(first+step, nodes); i++ {
				id := strconv.Itoa(i)
				props := graph.Props{"visits": graph.Int(rand.Int64N(1 << 30))}
				node := graph.Item{ID: id, Labels: []string{"Place"}, Props: props}
				edge := graph.Item{ID: "e" + id, From: id, Type: "NEXT", To: strconv.Itoa(max(0, i-1))}
				err = cmp.Or(err, tx.Create(node), tx.Create(edge))
			}
			return err
		})
	}
	return err
}
