package register

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/pilha-go/pilha/stack"
)

const (
	// maxInFlight bounds the operations that a replica has taken and not yet
	// finished. Each call counts callWeight more, for its own bookkeeping.
	maxInFlight = 1 << 17
	callWeight  = 7
)

// The states of a call. The caller and the stack race to move it on, and the
// winner decides what the caller is told.
const (
	waiting   = iota // nothing has left this process
	sent             // its writes are with the group
	finished         // the results stand
	withdrawn        // the caller gave up while it was waiting
	abandoned        // the caller gave up after it was sent
)

// A Call is a series of operations under way.
type Call struct {
	array   *Array
	ops     []Op
	results []Result // the stack's until the call has finished
	state   atomic.Int32
	done    chan struct{}
}

// Go starts ops and returns without waiting for them, unless so many are in
// flight that it has to wait, within ctx, for room. It is how one goroutine
// keeps the group busy.
//
// The operations of a call take effect in order, with none from elsewhere in
// between; one that fails does not stop the rest. Calls that write take effect
// in the order started. A call that only reads may overtake them.
func (a *Array) Go(ctx context.Context, ops ...Op) *Call {
	c := &Call{array: a, ops: slices.Clone(ops), results: make([]Result, len(ops)), done: make(chan struct{})}
	if err := a.enter(ctx, c); err != nil {
		for i := range c.results {
			c.results[i].Err = err
		}
		c.finish()
	}
	return c
}

func (a *Array) enter(ctx context.Context, c *Call) error {
	switch {
	case len(c.ops) > MaxOps:
		return fmt.Errorf("%w: a call takes at most %d operations, not %d", ErrLimit, MaxOps, len(c.ops))
	case a.port == nil:
		return fmt.Errorf("%w: the array is in no stack; pass it to stack.New", ErrUnavailable)
	case ctx.Err() != nil:
		return a.notApplied(ctx.Err())
	}
	if !a.room.TryAcquire(c.weight()) {
		ctx, cancel := context.WithCancelCause(ctx)
		defer cancel(nil)
		defer context.AfterFunc(a.alive, func() { cancel(stack.ErrStopped) })()
		if a.room.Acquire(ctx, c.weight()) != nil {
			return a.notApplied(context.Cause(ctx))
		}
	}
	if err := a.port.Post(ctx, func() { a.take(c) }); err != nil {
		a.room.Release(c.weight())
		return a.notApplied(err)
	}
	return nil
}

func (c *Call) weight() int64 { return int64(len(c.ops)) + callWeight }

// Done is closed when the replica has finished the call. If the stack stops or
// [Call.Wait] gives up first, it may never be.
func (c *Call) Done() <-chan struct{} { return c.done }

// Wait returns one result for each operation. If ctx ends or the stack stops
// first, it gives the call up, and the errors say whether it may still apply.
func (c *Call) Wait(ctx context.Context) []Result {
	if c.state.Load() == finished {
		return c.results
	}
	select {
	case <-c.done:
	case <-ctx.Done():
	case <-c.array.port.Stopping():
	}
	cause := cmp.Or(ctx.Err(), stack.ErrStopped)
	if !c.state.CompareAndSwap(waiting, withdrawn) {
		c.state.CompareAndSwap(sent, abandoned)
	}
	state := c.state.Load()
	if state == finished {
		return c.results
	}
	return c.giveUp(state == abandoned, cause)
}

// giveUp returns the results of a call that has no answer.
func (c *Call) giveUp(wasSent bool, cause error) []Result {
	results := make([]Result, len(c.ops))
	unavailable := c.array.notApplied(cause)
	unknown := fmt.Errorf("%w: it was sent, but no answer came (%w); read the register to see whether it took effect", ErrUnknown, cause)
	for i, op := range c.ops {
		if results[i].Err = unavailable; wasSent && op.Kind != OpRead {
			results[i].Err = unknown
		}
	}
	return results
}

func (c *Call) finish() {
	if c.state.CompareAndSwap(waiting, finished) || c.state.CompareAndSwap(sent, finished) {
		close(c.done)
	}
}

// notApplied returns an ErrUnavailable that says why the replica is not serving,
// if it is not.
func (a *Array) notApplied(cause error) error {
	a.mu.Lock()
	reason := a.reason
	a.mu.Unlock()
	if reason != "" {
		return fmt.Errorf("%w: not applied (%w): %s", ErrUnavailable, cause, reason)
	}
	return fmt.Errorf("%w: not applied (%w); it is safe to try again", ErrUnavailable, cause)
}
