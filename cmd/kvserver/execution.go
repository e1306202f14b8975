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
	// A value below largeValue is read without first claiming room for it. When the clients' budget runs
	// low, the bound is smallValue instead. The store defers all that follows a value of largeValue.
	largeValue = 1 << 20
	smallValue = 4 << 10
)

// maxReply bounds the values of one MGET. Under a memory limit, it is a quarter of that at most.
var maxReply = sync.OnceValue(func() int { return int(min(256<<20, debug.SetMemoryLimit(-1)/4)) })

// An execution is the operations of a batch that have yet to be answered, and their results so far.
//
// It keeps the values that are read within the clients' memory budget. The store defers an operation that
// would read more than its MaxRead, and the execution sends that again once its turn has come and there
// is room.
type execution struct {
	store   *kv.Store
	ops     []kv.Op
	results []kv.Result
	room    *budget.Claim // for the values in the results
	held    int           // their bytes
}

// begin sends all of the operations.
func (e *execution) begin(ctx context.Context) {
	e.limitReads(e.ops)
	for run := range slices.Chunk(e.ops, kv.MaxOps) {
		results := e.submit(ctx, run)
		if e.results == nil {
			e.results = results
		} else {
			e.results = append(e.results, results...)
		}
		unsent := len(e.ops) - len(e.results)
		if unsent > 0 && slices.ContainsFunc(results, isDeferred) { // what follows must not overtake it
			e.results = append(e.results, slices.Repeat([]kv.Result{{Err: kv.ErrDeferred}}, unsent)...)
			break
		}
	}
}

func (e *execution) limitReads(ops []kv.Op) {
	limit := largeValue
	if !e.room.Roomy() {
		limit = smallValue
	}
	for i := range ops {
		ops[i].MaxRead = limit
	}
}

// submit returns the results of ops, and counts their values. A large value that has come from another
// server is dropped if there is no room for it, to be read again when there is.
func (e *execution) submit(ctx context.Context, ops []kv.Op) []kv.Result {
	results := e.store.Submit(ctx, ops...).Wait(ctx)
	for i := range results {
		size := len(results[i].Value)
		isUnexpected := size > max(ops[i].MaxRead, largeValue)
		if isUnexpected {
			granted := e.room.Want(e.room.Size() + size)
			if !granted {
				results[i] = kv.Result{Err: kv.ErrDeferred, Size: size}
				continue
			}
		}
		e.held += size
	}
	e.room.Set(e.held)
	return results
}

// finish returns the results of the first n operations, once none of them is deferred.
func (e *execution) finish(ctx context.Context, n int) []kv.Result {
	own := e.results[:n]
	for {
		next := slices.IndexFunc(own, isDeferred)
		if next < 0 && e.held <= largeValue { // the usual case, which needs no counting
			return own
		}
		expected := 0
		if next >= 0 {
			expected = own[next].Size
		}
		limit := maxReply()
		switch {
		case n > 1 && valueBytes(own)+expected > limit:
			e.fail(own, fmt.Errorf("limit: the values are more than %d bytes; ask for fewer at a time", limit))
		case next < 0:
			return own
		default:
			e.resume(ctx, n, expected)
		}
	}
}

// resume sends again those of the first n operations that were deferred. It includes later operations too,
// unless their values already reach maxHeld. Before that it claims room for expected bytes, the size of
// the value that the first deferred operation will read.
func (e *execution) resume(ctx context.Context, n, expected int) {
	if err := e.room.Need(ctx, e.held+expected); err != nil {
		err = fmt.Errorf("unavailable: other clients have the memory for the values (%w); try again", err)
		e.fail(e.results[:n], err)
		return
	}
	if valueBytes(e.results[n:]) < maxHeld {
		n = len(e.ops)
	}
	var again []kv.Op
	var places []int
	for i := 0; i < n && len(again) < maxBatchOps; i++ {
		if isDeferred(e.results[i]) {
			again = append(again, e.ops[i])
			places = append(places, i)
		}
	}
	e.limitReads(again)
	again[0].MaxRead = max(again[0].MaxRead, expected)
	results := e.submit(ctx, again)
	for i, r := range results {
		e.results[places[i]] = r
	}
}

// fail gives up a command that only reads.
func (e *execution) fail(results []kv.Result, err error) {
	e.held -= valueBytes(results)
	e.room.Set(e.held)
	for i := range results {
		results[i] = kv.Result{Err: err}
	}
}

// advance drops the first n operations, which have been answered, and frees their values.
func (e *execution) advance(n int) {
	e.held -= valueBytes(e.results[:n])
	clear(e.results[:n])
	e.ops = e.ops[n:]
	e.results = e.results[n:]
	if e.held == 0 || e.room.Size()-e.held >= largeValue {
		e.room.Set(e.held)
	}
}

func isDeferred(r kv.Result) bool { return r.Err != nil && errors.Is(r.Err, kv.ErrDeferred) }

func valueBytes(results []kv.Result) (n int) {
	for i := range results {
		n += len(results[i].Value)
	}
	return n
}
