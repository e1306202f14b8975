package group

import (
	"context"
	"errors"
	"fmt"

	"github.com/pilha-go/pilha/internal/outcome"
)

// Read runs fn, between two commands, once this replica has applied all that any
// replica had applied when Read was called. After an error, fn has not run and never will.
//
// Fn runs on the caller's goroutine, so a panic in it is the caller's. Commands and other reads wait
// meanwhile.
func (r *Replica[R]) Read(ctx context.Context, fn func()) error {
	isRunning := r.reads.TryRLock()
	if !isRunning {
		return notRead(r.whyStopped())
	}
	defer r.reads.RUnlock()
	for {
		barrier := r.begin(ctx, outgoing{kind: kindBarrier})
		if _, err := barrier.Wait(ctx); err != nil {
			return barrierError(err)
		}
		// After an exclusion, the machine may have been restored to a state from before the barrier.
		isCurrent := false
		err := r.ReadLocal(ctx, func() {
			isCurrent = r.runner.restores == barrier.restores
			if isCurrent {
				fn()
			}
		})
		if err != nil || isCurrent {
			return err
		}
	}
}

// barrierError returns the error of a read whose barrier has failed. Whether the barrier was delivered
// does not matter.
func barrierError(err error) error {
	var lost *unknownError
	if errors.As(err, &lost) {
		return notRead(lost.cause)
	}
	return err
}

func notRead(cause error) error { return fmt.Errorf("%w: not read: %w", ErrUnavailable, cause) }

// ReadLocal is like [Replica.Read], but asks no other member. It is quick, and works without a majority.
// Fn sees every command for which Do has returned on this replica, and may miss any other. While the
// process rejoins after an exclusion, it may even see an earlier state than it has seen before.
func (r *Replica[R]) ReadLocal(ctx context.Context, fn func()) error {
	if err := r.takeTurn(ctx); err != nil {
		return notRead(err)
	}
	defer func() { <-r.turn }()
	if r.aborted.Load() {
		return notRead(r.whyStopped())
	}
	fn()
	return nil
}

func (r *Replica[R]) takeTurn(ctx context.Context) error {
	if ctx.Err() != nil {
		return outcome.Cause(ctx)
	}
	r.readers.Add(1)
	defer r.readers.Add(-1)
	select {
	case r.turn <- struct{}{}:
		return nil
	case <-ctx.Done():
		return outcome.Cause(ctx)
	case <-r.closed:
	case <-r.done:
	}
	return r.whyStopped()
}
