package main

import (
	"context"
	"strconv"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/cmd/internal/console"
)

// A batch turns a run of commands into one call, which keeps their order. Reads with a bound
// are calls of their own.
type batch struct {
	regs    *register.Array
	ops     []register.Op
	bounded []boundedRead
}

func (b *batch) Full() bool { return len(b.ops)+len(b.bounded) == register.MaxOps }

func (*batch) Open() bool { return false }

func (*batch) Close() {}

func (b *batch) Add(words []console.Word) (known bool, err error) {
	if isBoundedRead(words) {
		return true, b.addBounded(words)
	}
	operation, known := findOperation(words[0])
	if !known {
		return false, nil
	}
	op, err := operation.parse(words)
	if err != nil {
		return true, err
	}
	b.ops = append(b.ops, op)
	return true, nil
}

// Run answers the commands in the order in which they were added, so it alternates between the
// operations and the bounded reads that came between them.
func (b *batch) Run(ctx context.Context, out *console.Replies) {
	done := 0
	reads := b.bounded
	for len(reads) > 0 {
		b.runOps(ctx, b.ops[done:reads[0].opsBefore], out)
		done = reads[0].opsBefore
		reads = b.runBounded(ctx, reads, out)
	}
	b.runOps(ctx, b.ops[done:], out)
	b.ops = b.ops[:0]
	b.bounded = nil
}

func (b *batch) runOps(ctx context.Context, ops []register.Op, out *console.Replies) {
	if len(ops) == 0 {
		return
	}
	results := b.regs.Submit(ctx, ops...).Wait(ctx)
	for i, result := range results {
		reply(ops[i].Kind, result, out)
	}
}

func reply(kind register.Kind, r register.Result, out *console.Replies) {
	switch {
	case r.Err != nil:
		out.Error(r.Err)
	case kind == register.OpRead, kind == register.OpAdd:
		out.Int(r.Value)
	case kind == register.OpCAS && !r.Swapped:
		out.Text("FAIL " + strconv.FormatInt(r.Value, 10))
	default:
		out.Text("OK")
	}
}
