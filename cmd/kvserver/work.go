package main

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"sync"

	"github.com/pilha-go/pilha/apps/kv"
	"github.com/pilha-go/pilha/cmd/internal/budget"
)

const (
	// maxHeld bounds the values that are read ahead of the command whose turn it is.
	maxHeld = 8 << 20
	// A value is read before there is room for it only if it is below largeValue or, when the clients'
	// budget runs low, below smallValue. The store defers all that follows a value of largeValue.
	largeValue = 1 << 20
	smallValue = 4 << 10
)

// maxReply bounds the values of one MGET. Under a memory limit, it is a quarter of that at most.
var maxReply = sync.OnceValue(func() int { return int(min(256<<20, debug.SetMemoryLimit(-1)/4)) })

// A work is the operations of a batch that have yet to be answered, and their results so far.
type work struct {
	store   *kv.Store
	ops     []kv.Op
	results []kv.Result
	room    *budget.Claim // for the values in the results
	held    int           // their bytes
}

// begin sends all of the operations.
func (w *work) begin(ctx context.Context) {
	w.limitReads(w.ops)
	for run := range slices.Chunk(w.ops, kv.MaxOps) {
		results := w.submit(ctx, run)
		if w.results == nil {
			w.results = results
		} else {
			w.results = append(w.results, results...)
		}
		unsent := len(w.ops) - len(w.results)
		if unsent > 0 && slices.ContainsFunc(results, deferred) { // what follows must not overtake it
			w.results = append(w.results, slices.Repeat([]kv.Result{{Err: kv.ErrDeferred}}, unsent)...)
			break
		}
	}
}

func (w *work) limitReads(ops []kv.Op) {
	limit := largeValue
	if !w.room.Roomy() {
		limit = smallValue
	}
	for i := range ops {
		ops[i].MaxRead = limit
	}
}

// submit returns the results of ops, and counts their values. A large value that has come from another
// server is dropped if there is no room for it, to be read again when there is.
func (w *work) submit(ctx context.Context, ops []kv.Op) []kv.Result {
	results := w.store.Submit(ctx, ops...).Wait(ctx)
	for i := range results {
		size := len(results[i].Value)
		isUnexpected := size > max(ops[i].MaxRead, largeValue)
		if isUnexpected && !w.room.Want(w.room.Size()+size) {
			results[i] = kv.Result{Err: kv.ErrDeferred, Size: size}
		} else {
			w.held += size
		}
	}
	w.room.Set(w.held)
	return results
}

// finish returns the results of the first n operations, once none of them is deferred.
func (w *work) finish(ctx context.Context, n int) []kv.Result {
	own := w.results[:n]
	for {
		next := slices.IndexFunc(own, deferred)
		if next < 0 && w.held <= largeValue { // the usual case, which needs no counting
			return own
		}
		expected := 0
		if next >= 0 {
			expected = own[next].Size
		}
		switch limit := maxReply(); {
		case n > 1 && size(own)+expected > limit:
			w.fail(own, fmt.Errorf("limit: the values are more than %d bytes; ask for fewer at a time", limit))
		case next < 0:
			return own
		default:
			w.resume(ctx, n, expected)
		}
	}
}

// resume sends again what was deferred: of the first n operations, and of the rest too if little is
// waiting for its turn. It first makes room for a value that the first of those is expected to read.
func (w *work) resume(ctx context.Context, n, expected int) {
	if err := w.room.Need(ctx, w.held+expected); err != nil {
		w.fail(w.results[:n], fmt.Errorf("unavailable: other clients have the memory for the values (%w); try again", err))
		return
	}
	if size(w.results[n:]) < maxHeld {
		n = len(w.ops)
	}
	var again []kv.Op
	var places []int
	for i := 0; i < n && len(again) < maxBatchOps; i++ {
		if deferred(w.results[i]) {
			again, places = append(again, w.ops[i]), append(places, i)
		}
	}
	w.limitReads(again)
	again[0].MaxRead = max(again[0].MaxRead, expected)
	for i, r := range w.submit(ctx, again) {
		w.results[places[i]] = r
	}
}

// fail gives up a command that only reads.
func (w *work) fail(results []kv.Result, err error) {
	w.held -= size(results)
	w.room.Set(w.held)
	for i := range results {
		results[i] = kv.Result{Err: err}
	}
}

// skip is done with the first n operations.
func (w *work) skip(n int) {
	w.held -= size(w.results[:n])
	clear(w.results[:n])
	w.ops, w.results = w.ops[n:], w.results[n:]
	if w.held == 0 || w.room.Size()-w.held >= largeValue {
		w.room.Set(w.held)
	}
}

func deferred(r kv.Result) bool { return r.Err != nil && errors.Is(r.Err, kv.ErrDeferred) }

func size(results []kv.Result) (n int) {
	for i := range results {
		n += len(results[i].Value)
	}
	return n
}
