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
	// maxInFlight bounds the operations that a replica has taken and not yet
	// finished: once for calls that write, and once for calls that only read, so
	// that writes stranded in a minority do not shut readers out. Each call
	// counts callWeight more, for its own bookkeeping.
	maxInFlight = 1 << 17
	callWeight  = 7
	// maxWaiting bounds the operations that wait for room among those.
	maxWaiting = 1 << 20
)

// A Call is a series of operations under way.
type Call struct {
	array   *Array
	ops     []Op
	room    *semaphore.Weighted
	results []Result // the stack's working copy
	takenAt time.Time
	race    call.Race
	outcome []Result // set by the race's winner

	within  *layers.Staleness // of a call that only reads, or nil
	quote   bool              // it asks only for the cost of that
	cost    int
	stepped []int32 // over cells: the operations that have a step
}

// Submit starts ops and returns without waiting for them, unless so many are in
// flight that it has to wait, within ctx, for room. It is how one goroutine
// keeps the group busy.
//
// The operations of a call take effect in order, with none from elsewhere in
// between; one that fails does not stop the rest. Calls that write take effect
// in the order started. A call that only reads may overtake them. Over a quorum,
// all of that holds for each register, but not between two.
func (a *Array) Submit(ctx context.Context, ops ...Op) *Call {
	return a.start(ctx, &Call{ops: slices.Clone(ops)})
}

func (a *Array) start(ctx context.Context, c *Call) *Call {
	c.array, c.results = a, make([]Result, len(c.ops))
	c.race.Begin()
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
	case c.within != nil && c.within.Check() != nil:
		return fmt.Errorf("%w: %w", ErrRange, c.within.Check())
	case a.port == nil:
		return fmt.Errorf("%w: the array is in no stack; pass it to stack.New", ErrUnavailable)
	case ctx.Err() != nil:
		return a.notApplied(outcome.Cause(ctx))
	}
	c.room = a.readRoom
	if a.keepsWrites(c) {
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

// keepsWrites reports whether a call has writes that may go ahead. If they are
// sure to be refused, it fails them here, so that they do not wait for room.
func (a *Array) keepsWrites(c *Call) bool {
	var refusal error
	if s := a.currentStatus(); s.State == view.Minority || s.State == view.Blocked {
		refusal = refuse(s)
	}
	for i, op := range c.ops {
		if op.Kind != OpRead {
			if refusal == nil {
				return true
			}
			c.results[i].Err = refusal
		}
	}
	return false
}

func (a *Array) awaitRoom(ctx context.Context, c *Call) error {
	if c.room.TryAcquire(c.weight()) {
		return nil
	}
	defer a.queued.Add(-c.weight())
	if a.queued.Add(c.weight()) > maxWaiting {
		return fmt.Errorf("%w: over %d operations are waiting at this replica; send fewer at a time", ErrLimit, maxWaiting)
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
	c.race.End(func(wasSent bool) { c.outcome = c.giveUp(wasSent, cause) })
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

func refuse(s view.Status) error { return fmt.Errorf("%w: %s", ErrUnavailable, s.Reason) }

// notApplied returns an ErrUnavailable that says why the replica is not serving,
// if it is not.
func (a *Array) notApplied(cause error) error {
	if errors.Is(cause, stack.ErrStopped) {
		return fmt.Errorf("%w: not applied: %w", ErrUnavailable, cause)
	}
	if reason := a.currentStatus().Reason; reason != "" {
		return fmt.Errorf("%w: not applied (%w): %s", ErrUnavailable, cause, reason)
	}
	return fmt.Errorf("%w: not applied (%w); it is safe to try again", ErrUnavailable, cause)
}
