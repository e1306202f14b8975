package group

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"runtime/debug"
	"sync/atomic"

	"github.com/pilha-go/pilha/internal/outcome"
)

// Read runs fn, between two commands, once this replica has applied all that any
// replica had applied when Read was called. After an error, fn has not run and never will.
//
// Commands and other reads wait while fn runs. If fn panics, Read panics with the same value, and the
// replica goes on. Fn runs on the machine's goroutine, so the log has the trace of such a panic.
func (r *Replica[R]) Read(ctx context.Context, fn func()) error {
	rd := &read{fn: fn}
	c := r.begin(ctx, outgoing{kind: kindBarrier}, rd)
	if _, err := c.Wait(ctx); err != nil {
		cancelled := rd.claim()
		if cancelled {
			return barrierError(err)
		}
		<-c.done // fn has begun
	}
	if rd.hasReturned {
		return nil
	}
	if rd.panicValue != nil {
		panic(rd.panicValue)
	}
	runtime.Goexit() // as fn has done, for example in a test's FailNow
	return nil
}

// A read is a function that waits for its barrier to be delivered.
type read struct {
	fn      func()
	claimed atomic.Bool

	hasReturned bool
	panicValue  any
}

// claim settles the race between the machine's goroutine, which wants to run a read, and a caller
// who wants to give it up. It returns true to the first of them only.
func (rd *read) claim() bool { return rd.claimed.CompareAndSwap(false, true) }

// runRead runs a read, unless it has been given up, and ends its call however its function ends.
func (r *Replica[R]) runRead(c *Call[R]) {
	defer close(c.done)
	rd := c.read
	if !rd.claim() {
		return
	}
	defer func() {
		if rd.hasReturned {
			return
		}
		rd.panicValue = recover()
		if rd.panicValue == nil {
			r.hasReadExited = true
			return
		}
		r.port.Log().Error("a read has panicked", "panic", fmt.Sprint(rd.panicValue), "trace", string(debug.Stack()))
	}()
	rd.fn()
	rd.hasReturned = true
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

// ReadLocal is like [Replica.Read], but asks no other member, and runs fn on the caller's goroutine. It is
// quick, and works without a majority.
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
	select {
	case r.turn <- struct{}{}:
		return nil
	default:
	}
	r.readers.Add(1)
	defer r.readers.Add(-1)
	select {
	case r.turn <- struct{}{}:
		return nil
	case <-ctx.Done():
		return outcome.Cause(ctx)
	case <-r.port.Stopping():
		return r.whyStopped()
	}
}
