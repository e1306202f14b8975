package graph

import (
	"context"
	"fmt"
	"time"

	"github.com/pilha-go/pilha/internal/call"
	"github.com/pilha-go/pilha/internal/outcome"
	"github.com/pilha-go/pilha/stack"
)

// A Call is a commit under way.
type Call struct {
	port    *stack.Port
	tx      *localTx
	update  []byte
	takenAt time.Time
	race    call.Race
	err     error // set by the race's winner
}

// Submit is [Tx.Commit] without the wait, which is how one goroutine keeps the group busy.
// Transactions are certified in the order submitted. On a [Client], Submit does wait.
func (tx *Tx) Submit(ctx context.Context) *Call {
	if t, ok := tx.runner.(*localTx); ok {
		tx.runner = nil
		return t.submit(ctx)
	}
	c := &Call{}
	c.race.Begin()
	c.finish(tx.Commit(ctx))
	return c
}

func (t *localTx) submit(ctx context.Context) *Call {
	c := &Call{port: t.db.port, tx: t, update: t.changes.encode()}
	c.race.Begin()
	err := t.revalidate()
	if err != nil || t.changes.empty() {
		c.finish(err) // a transaction that has only read needs no certification
		return c
	}
	if err := outcome.Cause(ctx); err != nil {
		c.finish(notSent(err))
		return c
	}
	err = c.port.Post(ctx, func() { t.db.pipeline.take(c) })
	if err != nil {
		c.finish(notSent(err))
	}
	return c
}

// Done is closed when the commit has ended, after which Wait returns at once. If the
// stack stops, only Wait ends those that are left.
func (c *Call) Done() <-chan struct{} { return c.race.Done() }

// Wait returns what Commit would. If ctx ends or the stack stops first, it gives the commit
// up, and the error says whether that may still take effect.
func (c *Call) Wait(ctx context.Context) error {
	c.race.Wait(ctx, c.port, c.giveUp)
	return c.err
}

// finish ends the call with a known outcome, unless it has ended.
func (c *Call) finish(err error) { c.race.End(func(bool) { c.settle(err) }) }

// giveUp ends the call without a verdict, unless it has ended.
func (c *Call) giveUp(cause error) {
	c.race.End(func(wasSent bool) {
		if wasSent {
			c.settle(unknown(cause))
		} else {
			c.settle(notSent(cause))
		}
	})
}

func (c *Call) settle(err error) {
	if c.tx != nil {
		c.tx.abort() // whatever the outcome, the transaction leaves the open set
	}
	c.err = err
}

// unknown does not wrap its cause, which might pass for an error that is safe to retry.
func unknown(cause error) error {
	return fmt.Errorf("%w: the commit was sent, but no answer came (%s); read to see whether it took effect",
		ErrUnknown, cause.Error())
}

func notSent(cause error) error { return fmt.Errorf("%w: not committed: %w", ErrUnavailable, cause) }
