package register

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/pilha-go/pilha/internal/call"
	"github.com/pilha-go/pilha/internal/outcome"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const (
	// maxInFlight bounds the operations that a replica has taken and not yet finished. Calls that
	// write have one such budget, and calls that only read have another. So writes that are
	// stranded in a minority do not shut readers out.
	maxInFlight = 1 << 17
	// callWeight is how much of the budget each call uses for its own bookkeeping.
	callWeight = 7
	// maxWaiting bounds the operations that wait for room in those budgets.
	maxWaiting = 1 << 20
)

// A Call is a series of operations under way.
type Call struct {
	array   *Array
	ops     []Op
	room    *semaphore.Weighted // the budget that the call counts against
	results []Result            // the stack's working copy
	takenAt time.Time
	race    call.Race
	outcome []Result // set by the race's winner

	within  *layers.Staleness // the bound of a call that only reads, or nil
	writes  bool              // room is the writers' budget
	quote   bool              // the call asks only what meeting the bound would cost
	cost    int               // that cost
	stepped []int32           // over cells: the indexes of the operations that have a step
}

// Submit starts ops and returns without waiting for them, unless so many are in
// flight that it has to wait, within ctx, for room. It is how one goroutine
// keeps the group busy.
//
// The operations of a call take effect in order, with no other call's operations in
// between. An operation that fails does not stop the rest. Calls that write take effect
// in the order started. A call that only reads may overtake them. Over a quorum,
// all of that holds for each register, but not between two registers.
func (a *Array) Submit(ctx context.Context, ops ...Op) *Call {
	return a.start(ctx, &Call{ops: slices.Clone(ops)})
}

func (a *Array) start(ctx context.Context, c *Call) *Call {
	c.array = a
	c.results = make([]Result, len(c.ops))
	c.race.Begin()
	if err := a.enter(ctx, c); err != nil {
		for i := range c.results {
			c.results[i].Err = err
		}
		c.finish()
	}
	return c
}

// enter checks a call, waits for room, and posts the call to the stack.
func (a *Array) enter(ctx context.Context, c *Call) error {
	switch {
	case len(c.ops) > MaxOps:
		return fmt.Errorf("%w: a call takes at most %d operations, not %d", ErrLimit, MaxOps, len(c.ops))
	case c.within != nil && c.within.Check() != nil:
		return fmt.Errorf("%w: %w", ErrRange, c.within.Check())
	case a.port == nil:
		return fmt.Errorf("%w: the array is in no stack; pass it to stack.New", ErrUnavailable)
	case ctx.Err() != nil:
		return a.notApplied(outcome.Cause(ctx))
	}
	c.writes = a.admitWrites(c)
	c.room = a.readRoom
	if c.writes {
		c.room = a.writeRoom
	}
	if err := a.awaitRoom(ctx, c); err != nil {
		return err
	}
	if err := a.port.Post(ctx, func() { a.take(c) }); err != nil {
		c.room.Release(c.weight())
		return a.notApplied(err)
	}
	return nil
}

// admitWrites reports whether a call has writes that may go ahead. If its writes are sure to be
// refused, it fails them here, so that they do not wait for room.
func (a *Array) admitWrites(c *Call) bool {
	status := a.local.currentStatus()
	if status.State != view.Minority && status.State != view.Blocked {
		return slices.ContainsFunc(c.ops, func(op Op) bool { return op.Kind != OpRead })
	}
	refusal := refuse(status)
	for i, op := range c.ops {
		if op.Kind != OpRead {
			c.results[i].Err = refusal
		}
	}
	return false
}

func (a *Array) awaitRoom(ctx context.Context, c *Call) error {
	if c.room.TryAcquire(c.weight()) {
		return nil
	}
	waiting := a.queued.Add(c.weight())
	defer a.queued.Add(-c.weight())
	if waiting > maxWaiting {
		return fmt.Errorf("%w: over %d operations are waiting at this replica; send fewer at a time",
			ErrLimit, maxWaiting)
	}
	if err := call.AwaitRoom(ctx, a.port, c.room, c.weight()); err != nil {
		return a.notApplied(err)
	}
	return nil
}

func (c *Call) weight() int64 { return int64(len(c.ops)) + callWeight }

// Done is closed when the call has ended, after which Wait returns at once. If
// the stack stops, only Wait ends the calls that are left.
func (c *Call) Done() <-chan struct{} { return c.race.Done() }

// Wait returns one result for each operation. If ctx ends or the stack stops
// first, it gives the call up, and the errors say whether it may still apply.
func (c *Call) Wait(ctx context.Context) []Result {
	c.race.Wait(ctx, c.array.port, c.abort)
	return c.outcome
}

// finish ends the call with its results, unless it has ended.
func (c *Call) finish() { c.race.End(func(bool) { c.outcome = c.results }) }

// abort ends the call without results, unless it has ended.
func (c *Call) abort(cause error) {
	c.race.End(func(wasSent bool) { c.outcome = c.unansweredResults(wasSent, cause) })
}

// unansweredResults returns the results of a call that has no answer.
func (c *Call) unansweredResults(wasSent bool, cause error) []Result {
	results := make([]Result, len(c.ops))
	unavailable := c.array.notApplied(cause)
	unknown := fmt.Errorf("%w: it was sent, but no answer came (%w); read the register to see whether it took effect",
		ErrUnknown, cause)
	for i, op := range c.ops {
		if wasSent && op.Kind != OpRead {
			results[i].Err = unknown
		} else {
			results[i].Err = unavailable
		}
	}
	return results
}

func refuse(s view.Status) error { return fmt.Errorf("%w: %s", ErrUnavailable, s.Reason) }

// notApplied returns an ErrUnavailable that says why the replica is not serving,
// if it is not.
func (a *Array) notApplied(cause error) error {
	if errors.Is(cause, stack.ErrStopped) {
		return fmt.Errorf("%w: not applied: %w", ErrUnavailable, cause)
	}
	if reason := a.local.currentStatus().Reason; reason != "" {
		return fmt.Errorf("%w: not applied (%w): %s", ErrUnavailable, cause, reason)
	}
	return fmt.Errorf("%w: not applied (%w); it is safe to try again", ErrUnavailable, cause)
}
