package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/cmd/internal/console"
)

// A transaction is the commands between MULTI and EXEC. They are one call,
// whose operations take effect with no others in between.
type transaction struct{ queued batch }

func (t *transaction) Add(words []console.Word) (known bool, err error) {
	known, err = t.queued.Add(words)
	if !known || err != nil {
		return known, err
	}
	if len(t.queued.bounded) > 0 {
		t.queued.bounded = nil
		return true, errors.New("syntax: WITHIN cannot be part of a transaction, whose reads are all of one instant")
	}
	ops := t.queued.ops
	return true, t.checkIndexes(ops[len(ops)-1:])
}

// checkIndexes refuses a register that does not exist, provided that the replica knows how many there are.
func (t *transaction) checkIndexes(ops []register.Op) error {
	size := t.queued.regs.Summary().Size
	for _, op := range ops {
		if size > 0 && (op.Index < 0 || op.Index >= size) {
			return fmt.Errorf("range: there is no register %d; use 0 to %d", op.Index, size-1)
		}
	}
	return nil
}

func (t *transaction) Run(ctx context.Context, out *console.Replies) (func(int), error) {
	regs, ops := t.queued.regs, t.queued.ops
	if regs.Summary().Size == 0 { // the replica is still joining, and a read waits until it has joined
		if _, err := regs.Read(ctx, 0); err != nil {
			return nil, err
		}
	}
	if err := t.checkIndexes(ops); err != nil {
		return nil, err
	}
	var results []register.Result
	if len(ops) > 0 {
		results = regs.Submit(ctx, ops...).Wait(ctx)
	}
	if err := failureOfCall(results); err != nil {
		return nil, err
	}
	return func(i int) { reply(ops[i].Kind, results[i], out) }, nil
}

// failureOfCall returns an error that has kept all of a call's writes from taking effect, or has left
// them all in doubt. A sum that overflows is no such error: as in Redis, it is that command's result.
func failureOfCall(results []register.Result) (failure error) {
	for _, r := range results {
		switch {
		case errors.Is(r.Err, register.ErrUnknown):
			return r.Err
		case r.Err != nil && !errors.Is(r.Err, register.ErrRange):
			failure = r.Err
		}
	}
	return failure
}
