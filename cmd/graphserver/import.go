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
	// chunkCost is the cost at which a transaction takes no more rows. Its last row may go beyond
	// that, and the whole still fits in a message.
	chunkCost = 192 << 10
	// timeoutsPerAttempt is for how many times --timeout one transaction is tried.
	timeoutsPerAttempt = 6
	// maxRetries is how often a transaction whose outcome is unknown is sent again.
	maxRetries = 6
)

type importer struct {
	client  *graph.Client
	timeout time.Duration // of one transaction
	written atomic.Int64  // nodes and edges
}

// importCSV is the import tool. It checks all of the files before it writes anything.
func (f *flags) importCSV(ctx context.Context) error {
	secure, password, err := f.Credentials()
	if err != nil {
		return err
	}
	cfg := graph.ClientConfig{Addrs: f.To, Password: password, TLS: secure, Timeout: f.Timeout + time.Second}
	client, err := dialWithin(ctx, cfg, f.Timeout)
	if err != nil {
		return fmt.Errorf("nothing was imported: %w", server.ExplainDialError(err, "--to"))
	}
	defer func() { _ = client.Close() }()

	im := &importer{client: client, timeout: timeoutsPerAttempt * f.Timeout}
	began := time.Now()
	plan, err := im.check(ctx, f.Files, f.Encoding)
	if err != nil {
		return fmt.Errorf("%w; nothing was imported", err)
	}
	if err := im.load(ctx, plan); err != nil {
		return fmt.Errorf("%w; at least %d of the %d nodes and edges have been imported, and stay",
			err, im.written.Load(), plan.Nodes+plan.Edges)
	}
	say("Imported %d nodes and %d edges in %.1f s.", plan.Nodes, plan.Edges, time.Since(began).Seconds())
	return nil
}

// dialWithin keeps dialling a server that is unavailable, since it may be starting.
func dialWithin(ctx context.Context, cfg graph.ClientConfig, timeout time.Duration) (*graph.Client, error) {
	deadline := time.Now().Add(timeout)
	for {
		client, err := graph.Dial(ctx, cfg)
		mayBeStarting := errors.Is(err, graph.ErrUnavailable) && !server.BadCredentials(err)
		if !mayBeStarting || ctx.Err() != nil || time.Now().After(deadline) {
			return client, err
		}
		time.Sleep(100 * time.Millisecond)
	}
}

// load writes the nodes, and then the edges that join them.
func (im *importer) load(ctx context.Context, plan *graphcsv.Plan) error {
	stop := showProgress(func() string {
		return fmt.Sprintf("imported %d of %d nodes and edges", im.written.Load(), plan.Nodes+plan.Edges)
	})
	defer stop()
	if err := inChunks(ctx, plan.EachNode, im.write); err != nil {
		return err
	}
	return inChunks(ctx, plan.EachEdge, im.write)
}

// run runs fn as one transaction.
func (im *importer) run(ctx context.Context, fn func(context.Context, *graph.Tx) error) error {
	ctx, cancel := context.WithTimeout(ctx, im.timeout)
	defer cancel()
	return im.client.Run(ctx, transaction.Snapshot, func(tx *graph.Tx) error { return fn(ctx, tx) })
}

// check reads the files through, and refuses ids that the graph has already.
func (im *importer) check(ctx context.Context, paths []string, encoding string) (*graphcsv.Plan, error) {
	var rows atomic.Int64
	stop := showProgress(func() string { return fmt.Sprintf("checking: %d rows read", rows.Load()) })
	defer stop()
	plan, err := graphcsv.Check(paths, graphcsv.Options{
		Encoding: encoding,
		Notice:   func(text string) { say("%s", text) },
		Step: func() error {
			rows.Add(1)
			return context.Cause(ctx)
		},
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
	existing, err := im.client.Summary(asking)
	if err != nil || existing.Nodes == 0 {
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
	create := func(_ context.Context, tx *graph.Tx) error {
		for i := range rows {
			if err := tx.Create(rows[i].Item); err != nil {
				return err
			}
		}
		return nil
	}
	err := im.run(ctx, create)
	for tries := 0; errors.Is(err, graph.ErrUnknown) && tries < maxRetries; tries++ {
		err = im.run(ctx, create)
		if isTaken(err, rows[0].ID) { // an earlier attempt did commit
			err = nil
		}
	}
	if err != nil {
		return fmt.Errorf("in the %d rows from %v on: %w", len(rows), rows[0].Place, err)
	}
	im.written.Add(int64(len(rows)))
	return nil
}

// isTaken reports whether err refuses to create an item because its id is in use.
func isTaken(err error, id string) bool {
	return errors.Is(err, graph.ErrRange) && strings.Contains(err.Error(), fmt.Sprintf("%.80q is taken", id))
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
		chunk = make([]graphcsv.Row, 0, len(chunk))
		cost = 0
		return context.Cause(ctx)
	}
	err := each(func(r *graphcsv.Row) error {
		chunk = append(chunk, *r)
		cost += costOf(&r.Item)
		if cost < chunkCost {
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
	const perItem, perKey = 64, 8
	keys := len(it.Labels) * (1 + len(it.Props)) // each label alone, and with each property
	cost := perItem + len(it.ID) + len(it.Type) + len(it.From) + len(it.To) + perKey*keys
	for _, label := range it.Labels {
		cost += len(label) + 2
	}
	for name, value := range it.Props {
		cost += len(name) + len(value.String()) + 5
	}
	return cost
}
