package main

import (
	"context"
	"encoding/json"
	"errors"
	"slices"

	"github.com/pilha-go/pilha/apps/kv"
	"github.com/pilha-go/pilha/cmd/internal/console"
)

const (
	// A batch is run once it has this many operations or bytes.
	maxBatchOps   = 4096
	maxBatchBytes = 512 << 10
)

// A request is a command, and how many operations it has.
type request struct {
	verb verb
	ops  int
}

// A batch turns a run of commands into one call.
type batch struct {
	store    *kv.Store
	requests []request
	ops      []kv.Op
	bytes    int
	arena    []byte // holds keys and values; never reused, since the store keeps them
}

func (b *batch) Full() bool {
	return len(b.ops) >= maxBatchOps || len(b.requests) >= maxBatchOps || b.bytes >= maxBatchBytes
}

func (*batch) Open() bool { return false }

func (*batch) Close() {}

// keep returns a lasting copy of a word. Small words share an arena, which saves an allocation for each.
func (b *batch) keep(w console.Word) []byte {
	const minArena, maxArena = 256, 32 << 10
	b.bytes += len(w)
	if len(w) > cap(b.arena)-len(b.arena) {
		if len(w) > maxArena/2 {
			return slices.Clone(w)
		}
		doubled := min(2*cap(b.arena), maxArena)
		b.arena = make([]byte, 0, max(len(w), minArena, doubled))
	}
	start := len(b.arena)
	b.arena = append(b.arena, w...)
	return slices.Clip(b.arena[start:])
}

func (b *batch) Add(words []console.Word) (known bool, err error) {
	v, known := verbOf(words[0])
	if !known {
		return false, nil
	}
	if err := v.check(words[1:]); err != nil {
		return true, err
	}
	s := shapes[v]
	opsBefore := len(b.ops)
	for args := words[1:]; len(args) > 0; args = args[s.argsPerOp:] {
		op := kv.Op{Kind: s.kind, Key: b.keep(args[0])}
		if s.kind == kv.OpCAS {
			op.Old = b.keep(args[1])
		}
		if s.argsPerOp > 1 {
			op.Value = b.keep(args[s.argsPerOp-1])
		}
		b.ops = append(b.ops, op)
	}
	b.requests = append(b.requests, request{verb: v, ops: len(b.ops) - opsBefore})
	return true, nil
}

func (b *batch) Run(ctx context.Context, out *console.Replies) {
	e := execution{store: b.store, room: &out.Results, ops: b.ops}
	e.begin(ctx)
	for _, r := range b.requests {
		// Once the client has gone, nobody would get the values of a read. Writes are still finished.
		isWanted := !out.Broken() || slices.ContainsFunc(e.ops[:r.ops], writes)
		if isWanted {
			results := e.finish(ctx, r.ops)
			b.reply(r.verb, results, out)
		}
		e.advance(r.ops)
	}
	b.reset()
}

func (b *batch) reset() {
	clear(b.ops)
	b.ops = b.ops[:0]
	if cap(b.ops) > 2*maxBatchOps {
		b.ops = nil
	}
	b.requests = b.requests[:0]
	b.bytes = 0
}

func writes(op kv.Op) bool { return op.Kind != kv.OpGet && op.Kind != kv.OpExists }

var errPartial = errors.New("unknown: only some of the keys may have been changed")

// tally counts the results that are OK, and those that have failed. Of the errors it returns one whose
// outcome is unknown if there is any, and otherwise the first.
func tally(results []kv.Result) (found int64, failed int, err error) {
	for i := range results {
		r := &results[i]
		if r.Err != nil {
			failed++
			if err == nil || errors.Is(r.Err, kv.ErrUnknown) {
				err = r.Err
			}
		} else if r.OK {
			found++
		}
	}
	return found, failed, err
}

func (b *batch) reply(v verb, results []kv.Result, out *console.Replies) {
	found, failed, err := tally(results)
	changesManyKeys := v == mset || v == del
	switch {
	case err != nil && failed < len(results) && changesManyKeys:
		out.Errorf("%w (%w)", errPartial, err)
	case err != nil:
		out.Error(err)
	case v == get:
		out.Value(valueOf(&results[0]))
	case v == mget:
		values := make([][]byte, len(results))
		for i := range results {
			values[i] = valueOf(&results[i])
		}
		out.Values(values)
	case v == set, v == mset:
		out.Text("OK")
	case v == placement:
		text, _ := json.Marshal(b.store.Placement()) // it has only strings and numbers
		out.Bytes(string(text))
	default:
		out.Int(found)
	}
	out.Spill()
}

// valueOf is nil only for a key that is missing.
func valueOf(r *kv.Result) []byte {
	if r.OK && r.Value == nil {
		return []byte{}
	}
	return r.Value
}
