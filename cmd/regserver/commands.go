package main

import (
	"context"
	"fmt"
	"slices"
	"strconv"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/internal/console"
	"github.com/pilha-go/pilha/internal/server"
)

// commands is indexed by the kind of operation.
var commands = []server.Command{
	register.OpRead:  {Verbs: []string{"LER", "READ"}, Args: "x", Does: "the value of register x"},
	register.OpWrite: {Verbs: []string{"ESCREVER", "WRITE"}, Args: "x y", Does: "set register x to y"},
	register.OpAdd:   {Verbs: []string{"ADD"}, Args: "x n", Does: "add n to register x, and show the sum"},
	register.OpCAS:   {Verbs: []string{"CAS"}, Args: "x old new", Does: "set register x to new if it holds old"},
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

func (s service) Refresh(ctx context.Context) error {
	_, err := s.regs.Read(ctx, 0)
	return err
}

// A batch turns a run of commands into one call, which keeps their order.
type batch struct {
	regs *register.Array
	ops  []register.Op
}

func (b *batch) Full() bool { return len(b.ops) == register.MaxOps }

func (*batch) Open() bool { return false }

func (*batch) Close() {}

func (b *batch) Add(words []console.Word) (bool, error) {
	kind := slices.IndexFunc(commands, func(c server.Command) bool { return slices.ContainsFunc(c.Verbs, words[0].Is) })
	if kind < 0 {
		return false, nil
	}
	args := words[1:]
	if c := &commands[kind]; len(args) != arity[kind] {
		return true, fmt.Errorf("syntax: wrong number of arguments; use %s %s", c.Verbs[slices.IndexFunc(c.Verbs, words[0].Is)], c.Args)
	}
	var n [3]int64
	for i, arg := range args {
		var err error
		if n[i], err = arg.Int(); err != nil {
			return true, err
		}
	}
	op := register.Op{Kind: register.Kind(kind), Index: int(n[0]), Value: n[1]}
	if int64(op.Index) != n[0] { // on a 32-bit machine
		return true, fmt.Errorf("range: there is no register %d", n[0])
	}
	if op.Kind == register.OpCAS {
		op.Old, op.Value = n[1], n[2]
	}
	b.ops = append(b.ops, op)
	return true, nil
}

func (b *batch) Run(ctx context.Context, out *console.Replies) {
	for i, r := range b.regs.Go(ctx, b.ops...).Wait(ctx) {
		switch kind := b.ops[i].Kind; {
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
	b.ops = b.ops[:0]
}
