package main

import (
	"context"
	"fmt"
	"slices"
	"strconv"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/cmd/internal/console"
	"github.com/pilha-go/pilha/cmd/internal/server"
)

// commands is indexed by the kind of operation.
var commands = []server.Command{
	register.OpRead:  {Verbs: []string{"LER", "READ"}, Args: "x", Does: "the value of register x"},
	register.OpWrite: {Verbs: []string{"ESCREVER", "WRITE"}, Args: "x y", Does: "set register x to y"},
	register.OpAdd:   {Verbs: []string{"ADD"}, Args: "x n", Does: "add n to register x, and show the sum"},
	register.OpCAS:   {Verbs: []string{"CAS"}, Args: "x old new", Does: "set register x to new if it holds old"},
}

// lazyCommands are those that only lazy mode honours.
var lazyCommands = []server.Command{
	{Verbs: []string{"LER", "READ"}, Args: "x WITHIN bound ...", Does: "the same, at most so stale: versions=10 age=200ms delta=5"},
	{Verbs: []string{"COST"}, Args: "x WITHIN bound ...", Does: "how many writes this replica would first apply for that"},
}

var arity = [...]int{register.OpRead: 1, register.OpWrite: 2, register.OpAdd: 2, register.OpCAS: 3}

type service struct {
	regs *register.Array
	mode string
}

func (s service) NewBatch() server.Batch { return &batch{regs: s.regs} }

func (s service) Contents() server.Contents {
	sum := s.regs.Summary()
	return server.Contents{Mode: s.mode, Applied: sum.Applied, Digest: sum.Digest, Extra: "registers=" + strconv.Itoa(sum.Size)}
}

// restorable is the service of a mode whose backups could be restored.
type restorable struct {
	service
}

func (s restorable) Refresh(ctx context.Context) error {
	_, err := s.regs.Read(ctx, 0)
	return err
}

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

func (b *batch) Add(words []console.Word) (bool, error) {
	kind := slices.IndexFunc(commands, func(c server.Command) bool { return slices.ContainsFunc(c.Verbs, words[0].Is) })
	if words[0].Is("COST") || kind == int(register.OpRead) && len(words) > 2 && words[2].Is("WITHIN") {
		return true, b.addBounded(words)
	} else if kind < 0 {
		return false, nil
	}
	args := words[1:]
	if c := &commands[kind]; len(args) != arity[kind] {
		return true, fmt.Errorf("syntax: wrong number of arguments; use %s %s", c.Verbs[slices.IndexFunc(c.Verbs, words[0].Is)], c.Args)
	}
	index, err := parseIndex(args[0])
	if err != nil {
		return true, err
	}
	var n [2]int64
	for i, arg := range args[1:] {
		if n[i], err = arg.Int(); err != nil {
			return true, err
		}
	}
	op := register.Op{Kind: register.Kind(kind), Index: index, Value: n[0]}
	if op.Kind == register.OpCAS {
		op.Old, op.Value = n[0], n[1]
	}
	b.ops = append(b.ops, op)
	return true, nil
}

func parseIndex(word console.Word) (int, error) {
	n, err := word.Int()
	if err == nil && int64(int(n)) != n { // on a 32-bit machine
		err = fmt.Errorf("range: there is no register %d", n)
	}
	return int(n), err
}

func (b *batch) Run(ctx context.Context, out *console.Replies) {
	done := 0
	for rest := b.bounded; len(rest) > 0; {
		b.run(ctx, b.ops[done:rest[0].after], out)
		done = rest[0].after
		rest = b.runBounded(ctx, rest, out)
	}
	b.run(ctx, b.ops[done:], out)
	b.ops, b.bounded = b.ops[:0], nil
}

func (b *batch) run(ctx context.Context, ops []register.Op, out *console.Replies) {
	if len(ops) > 0 {
		for i, r := range b.regs.Submit(ctx, ops...).Wait(ctx) {
			reply(ops[i].Kind, r, out)
		}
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
