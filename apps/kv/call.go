package kv

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/call"
)

// A Call is a series of operations under way.
type Call struct {
	store   *Store
	tasks   []task
	results []Result // the stack's working copy
	weight  int64    // what it counts against maxInFlight
	race    call.Race
	outcome []Result // set by the race's winner: the stack, or a caller that gives up

	// Only the stack's goroutine uses these.
	unanswered int  // requests of the current round
	refusals   int  // how often a request with a CAS has been refused
	mustWait   bool // the next round should begin only after retryAfter
	began      time.Time
}

// Done is closed when the call has ended, after which Wait returns at once. If the stack
// stops, only Wait ends the calls that are left.
func (c *Call) Done() <-chan struct{} { return c.race.Done() }

// Wait returns one result for each operation. If ctx ends or the stack stops first, it gives
// the call up, and the errors say whether it may still apply.
func (c *Call) Wait(ctx context.Context) []Result {
	c.race.Wait(ctx, c.store.port, c.abort)
	return c.outcome
}

func (c *Call) hasPendingTasks() bool {
	return slices.ContainsFunc(c.tasks, func(t task) bool { return t.status == pending })
}

// failTask ends a task with err. A write that was resent may have taken effect, so it ends with
// errLost instead.
func (c *Call) failTask(i int, err error) {
	t := &c.tasks[i]
	t.status = ended
	if t.resent && t.kind.writes() {
		err = errLost
	}
	c.results[i].Err = err
}

func (c *Call) failTaskIfPending(i int, err error) {
	if c.tasks[i].status == pending {
		c.failTask(i, err)
	}
}

// reject ends a call that has not entered the stack.
func (c *Call) reject(err error) {
	for i := range c.results {
		c.results[i].Err = cmp.Or(c.results[i].Err, err)
	}
	c.finish()
}

// finish ends the call with its results, unless it has ended.
func (c *Call) finish() { c.race.End(func(bool) { c.outcome = c.results }) }

// abort ends the call without results, unless it has ended.
func (c *Call) abort(cause error) {
	c.race.End(func(wasSent bool) {
		reason := cmp.Or(c.store.info.whyNotServing(), "no holder has answered")
		notApplied := fmt.Errorf("%w: not applied (%w): %s", ErrUnavailable, cause, reason)
		unknown := fmt.Errorf("%w: not every holder has answered, so it may or may not take effect: %w",
			ErrUnknown, cause)
		c.outcome = make([]Result, len(c.tasks))
		for i := range c.tasks {
			if wasSent && c.tasks[i].kind.writes() {
				c.outcome[i].Err = unknown
			} else {
				c.outcome[i].Err = notApplied
			}
		}
	})
}
