package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pilha-go/pilha/apps/graph"
	"github.com/pilha-go/pilha/cmd/graphserver/internal/graphcsv"
	"github.com/pilha-go/pilha/cmd/internal/server"
	"github.com/pilha-go/pilha/transaction"
)

const (
	// loaders is how many transactions are under way at once.
	loaders = 4
	// chunkCost is where a transaction is closed. One item may pass it, and all still fit
	// in a message.
	chunkCost = 192 << 10
	// patience is how long, in timeouts, one transaction is tried for.
	patience = 6
)

type importer struct {
	client  *graph.Client
	timeout time.Duration
	written atomic.Int64
}

func (f *flags) importCSV(ctx context.Context) error {
	secure, password, err := f.Credentials()
	if err != nil {
		return err
	}
	im := &importer{timeout: patience * f.Timeout}
	cfg := graph.ClientConfig{Addrs: f.To, Password: password, TLS: secure, Timeout: f.Timeout + time.Second}
	for end := time.Now().Add(f.Timeout); ; time.Sleep(100 * time.Millisecond) { // it may be starting
		if im.client, err = graph.Dial(ctx, cfg); !errors.Is(err, graph.ErrUnavailable) || server.BadCredentials(err) || ctx.Err() != nil || time.Now().After(end) {
			break
		}
	}
	if err != nil {
		return fmt.Errorf("nothing was imported: %w", server.Undialled(err, "--to"))
	}
	defer func() { _ = im.client.Close() }()
	began := time.Now()
	plan, err := im.check(ctx, f.Files, f.Encoding)
	if err != nil {
		return fmt.Errorf("%w; nothing was imported", err)
	}
	stop := showProgress(func() string {
		return fmt.Sprintf("imported %d of %d nodes and edges", im.written.Load(), plan.Nodes+plan.Edges)
	})
	if err = inChunks(ctx, plan.EachNode, im.write); err == nil {
		err = inChunks(ctx, plan.EachEdge, im.write)
	}
	if stop(); err != nil {
		return fmt.Errorf("%w; at least %d of the %d nodes and edges have been imported, and stay", err, im.written.Load(), plan.Nodes+plan.Edges)
	}
	say("Imported %d nodes and %d edges in %.1f s.", plan.Nodes, plan.Edges, time.Since(began).Seconds())
	return nil
}

func (im *importer) run(ctx context.Context, fn func(context.Context, *graph.Tx) error) error {
	ctx, cancel := context.WithTimeout(ctx, im.timeout)
	defer cancel()
	return im.client.Run(ctx, transaction.Snapshot, func(tx *graph.Tx) error { return fn(ctx, tx) })
}

// check reads the files through, and holds them against the graph that is there.
func (im *importer) check(ctx context.Context, paths []string, encoding string) (*graphcsv.Plan, error) {
	var rows atomic.Int64
	defer showProgress(func() string { return fmt.Sprintf("checking: %d rows read", rows.Load()) })()
	plan, err := graphcsv.Check(paths, graphcsv.Options{
		Encoding: encoding,
		Notice:   func(text string) { say("%s", text) },
		Step:     func() error { rows.Add(1); return context.Cause(ctx) },
		IsNode: func(id string) (is bool, err error) {
			err = im.run(ctx, func(ctx context.Context, tx *graph.Tx) error {
				it, err := tx.Get(ctx, id)
				is = it != nil && !it.IsEdge()
				return err
			})
			return is, err
		},
	})
	if err != nil {
		return nil, err
	}
	asking, cancel := context.WithTimeout(ctx, im.timeout)
	defer cancel()
	if there, err := im.client.Summary(asking); err != nil || there.Nodes == 0 {
		return plan, err
	}
	for _, each := range []graphcsv.Each{plan.EachNode, plan.EachEdge} {
		if err := inChunks(ctx, each, im.refuseTaken); err != nil {
			return nil, err
		}
	}
	return plan, nil
}

func (im *importer) refuseTaken(ctx context.Context, rows []graphcsv.Row) error {
	ids := make([]string, len(rows))
	for i := range rows {
		ids[i] = rows[i].ID
	}
	return im.run(ctx, func(ctx context.Context, tx *graph.Tx) error {
		items, err := tx.GetAll(ctx, ids)
		if i := slices.IndexFunc(items, func(it *graph.Item) bool { return it != nil }); i >= 0 {
			return fmt.Errorf("%v: the graph has the id %.80q already%s", rows[i].Place, ids[i], hint(&rows[i]))
		}
		return err
	})
}

func hint(r *graphcsv.Row) string {
	if r.IsEdge() {
		return "; to add an edge beside one like it, give it an :ID of its own"
	}
	return ""
}

// write commits the rows together. If an outcome is unknown it tries again: since ids are
// free only once, just one of the attempts can commit.
func (im *importer) write(ctx context.Context, rows []graphcsv.Row) error {
	create := func(_ context.Context, tx *graph.Tx) (err error) {
		for i := 0; i < len(rows) && err == nil; i++ {
			err = tx.Create(rows[i].Item)
		}
		return err
	}
	err := im.run(ctx, create)
	for tries := 0; errors.Is(err, graph.ErrUnknown) && tries < patience; tries++ {
		if err = im.run(ctx, create); errors.Is(err, graph.ErrRange) && strings.Contains(err.Error(), fmt.Sprintf("%.80q is taken", rows[0].ID)) {
			err = nil
		}
	}
	if err != nil {
		return fmt.Errorf("in the %d rows from %v on: %w", len(rows), rows[0].Place, err)
	}
	im.written.Add(int64(len(rows)))
	return nil
}

// inChunks hands the rows to fn, as many at a time as suit a transaction.
func inChunks(ctx context.Context, each graphcsv.Each, fn func(context.Context, []graphcsv.Row) error) error {
	work, ctx := errgroup.WithContext(ctx)
	work.SetLimit(loaders)
	var chunk []graphcsv.Row
	cost := 0
	flush := func() error {
		if rows := chunk; len(rows) > 0 {
			work.Go(func() error { return fn(ctx, rows) })
		}
		chunk, cost = make([]graphcsv.Row, 0, len(chunk)), 0
		return context.Cause(ctx)
	}
	err := each(func(r *graphcsv.Row) error {
		chunk = append(chunk, *r)
		if cost += costOf(&r.Item); cost < chunkCost {
			return nil
		}
		return flush()
	})
	if err == nil {
		err = flush()
	}
	if failure := work.Wait(); failure != nil {
		return failure
	}
	return err
}

// costOf is no less than what an item adds to a transaction's message.
func costOf(it *graph.Item) int {
	const key, fixed = 8, 64
	cost := fixed + len(it.ID) + len(it.Type) + len(it.From) + len(it.To) + key*len(it.Labels)*(1+len(it.Props))
	for _, label := range it.Labels {
		cost += len(label) + 2
	}
	for name, value := range it.Props {
		cost += len(name) + len(value.String()) + 5
	}
	return cost
}
