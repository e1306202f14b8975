package graph

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pilha-go/pilha/internal/call"
	"github.com/pilha-go/pilha/internal/outcome"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/transaction"
	"github.com/pilha-go/pilha/view"
)

// sendStep is how many bytes of commits go down before congestion is heeded again.
const sendStep = 1 << 20

// A Call is a commit under way.
type Call struct {
	port    *stack.Port
	tx      *local
	update  []byte
	takenAt time.Time
	race    call.Race
	err     error // set by the race's winner
}

// Submit is [Tx.Commit] without the wait, which is how one goroutine keeps the group busy.
// Transactions are certified in the order submitted. On a [Client] it waits all the same.
func (tx *Tx) Submit(ctx context.Context) *Call {
	if t, ok := tx.runner.(*local); ok {
		tx.runner = nil
		return t.submit(ctx)
	}
	c := &Call{}
	c.race.Begin()
	c.finish(tx.Commit(ctx))
	return c
}

func (t *local) submit(ctx context.Context) *Call {
	c := &Call{port: t.db.port, tx: t, update: t.update()}
	c.race.Begin()
	err := t.db.vet(t)
	if err == nil && len(t.log) > 0 {
		if err = outcome.Cause(ctx); err == nil {
			err = t.db.port.Post(ctx, func() { t.db.take(c) })
		}
		if err == nil {
			return c
		}
		err = notSent(err)
	}
	c.finish(err)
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

func (c *Call) finish(err error) { c.race.End(func(bool) { c.settle(err) }) }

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
		c.tx.abort()
	}
	c.err = err
}

// unknown does not wrap its cause, which might pass for an error that is safe to retry.
func unknown(cause error) error {
	return fmt.Errorf("%w: the commit was sent, but no answer came (%s); read to see whether it took effect", ErrUnknown, cause.Error())
}

func notSent(cause error) error { return fmt.Errorf("%w: not committed: %w", ErrUnavailable, cause) }

// A pipeline is the commits of one replica. It belongs to the stack's goroutine.
type pipeline struct {
	sender      *stack.Task
	taken, sent queue.Queue[*Call]
	congested   bool
	leaving     bool // commits are refused
	holding     bool // a Shutdown waits for those that were sent
	times       *stack.Histogram
}

func (db *DB) attachPipeline(p *stack.Port) {
	db.sender = p.NewTask(db.send)
	db.times = p.NewHistogram("commit_seconds", "From taking in a commit that writes to its verdict.")
	p.Bound("commits under way", maxTransactions, func() int { return db.taken.Len() + db.sent.Len() })
	stack.OnUp(p, db.onVerdict)
	stack.OnUp(p, func(c layers.Congestion) {
		db.congested = c.Full
		db.sender.Schedule()
		stack.Up(p, c)
	})
	stack.OnDown(p, func(stack.Shutdown) {
		db.leaving, db.holding = true, true
		db.sender.Schedule()
	})
}

func (db *DB) take(c *Call) {
	if db.taken.Len()+db.sent.Len() >= maxTransactions { // callers have given up those that are stuck
		c.finish(notSent(fmt.Errorf("%d commits are under way on this replica", maxTransactions)))
		return
	}
	c.takenAt = db.port.Now()
	db.taken.Push(c)
	db.sender.Schedule()
}

func (db *DB) send() {
	serving := db.status.State == view.Serving
	for size := 0; db.taken.Len() > 0 && (db.leaving || !serving || !db.congested); {
		if size >= sendStep {
			db.sender.Schedule()
			return
		}
		// One that began before an exclusion must not be judged by another line of history.
		switch c := db.taken.Pop(); {
		case db.leaving:
			c.giveUp(errLeaving)
		case !serving:
			c.giveUp(errors.New(db.status.Reason))
		case db.vet(c.tx) != nil:
			c.finish(db.vet(c.tx))
		case c.race.Send():
			db.sent.Push(c)
			stack.Down(db.port, transaction.Certify{Sets: c.tx.sets, Update: c.update})
			size += len(c.update) + transaction.KeySize*len(c.tx.sets.Changes())
		}
	}
	if db.holding && (!serving || db.sent.Len() == 0) {
		db.holding = false
		stack.Down(db.port, stack.Shutdown{})
	}
}

func (db *DB) onVerdict(v transaction.Verdict) {
	c := db.sent.Pop()
	db.times.Observe(db.port.Now().Sub(c.takenAt))
	if v.Err != nil {
		v.Err = conflict(v.Err)
	}
	if c.finish(v.Err); db.holding {
		db.sender.Schedule()
	}
}

func (db *DB) giveUpSent(cause error) {
	for db.sent.Len() > 0 {
		db.sent.Pop().giveUp(cause)
	}
}
