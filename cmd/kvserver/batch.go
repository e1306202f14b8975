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
	arena    []byte // never reused, as the store keeps it
}

func (b *batch) Full() bool {
	return len(b.ops) >= maxBatchOps || len(b.requests) >= maxBatchOps || b.bytes >= maxBatchBytes
}

func (*batch) Open() bool { return false }

func (*batch) Close() {}

func (b *batch) keep(w console.Word) []byte {
	if b.bytes += len(w); len(w) > cap(b.arena)-len(b.arena) {
		const least, most = 256, 32 << 10
		if len(w) > most/2 {
			return slices.Clone(w)
		}
		b.arena = make([]byte, 0, max(len(w), least, min(2*cap(b.arena), most)))
	}
	at := len(b.arena)
	b.arena = append(b.arena, w...)
	return b.arena[at:len(b.arena):len(b.arena)]
}

func (b *batch) Add(words []console.Word) (bool, error) {
	v, known, err := parse(words)
	if !known || err != nil {
		return known, err
	}
	s, before := shapes[v], len(b.ops)
	for args := words[1:]; len(args) > 0; args = args[s.args:] {
		op := kv.Op{Kind: s.kind, Key: b.keep(args[0])}
		if s.args == 3 {
			op.Old = b.keep(args[1])
		}
		if s.args > 1 {
			op.Value = b.keep(args[s.args-1])
		}
		b.ops = append(b.ops, op)
	}
	b.requests = append(b.requests, request{v, len(b.ops) - before})
	return true, nil
}

func (b *batch) Run(ctx context.Context, out *console.Replies) {
	w := work{store: b.store, room: &out.Results, ops: b.ops}
	w.begin(ctx)
	for _, r := range b.requests {
		if out.Broken() && !slices.ContainsFunc(w.ops[:r.ops], writes) { // nobody would get the values
			w.skip(r.ops)
			continue
		}
		b.reply(r.verb, w.finish(ctx, r.ops), out)
		w.skip(r.ops)
	}
	clear(b.ops)
	if b.requests, b.ops, b.bytes = b.requests[:0], b.ops[:0], 0; cap(b.ops) > 2*maxBatchOps {
		b.ops = nil
	}
}

func writes(op kv.Op) bool { return op.Kind != kv.OpGet && op.Kind != kv.OpExists }

var errPartial = errors.New("unknown: only some of the keys may have been changed")

func (b *batch) reply(v verb, results []kv.Result, out *console.Replies) {
	var found int64
	var failed int
	var err error
	for i := range results {
		if r := &results[i]; r.Err != nil {
			if failed++; err == nil || errors.Is(r.Err, kv.ErrUnknown) {
				err = r.Err
			}
		} else if r.OK {
			found++
		}
	}
	switch {
	case err != nil && failed < len(results) && (v == mset || v == del):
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
