package graph

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/pilha-go/pilha/internal/outcome"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/transaction"
	"github.com/pilha-go/pilha/view"
)

// The states of a commit. The caller and the stack race to end it, and the winner decides
// what the caller is told.
const (
	waiting = iota // nothing has left this process
	sent
	ended
)

// sendStep is how many bytes of commits go down before congestion is heeded again.
const sendStep = 1 << 20

// A Call is a commit under way.
type Call struct {
	tx      *local
	update  []byte
	takenAt time.Time
	state   atomic.Int32
	err     error // set before done is closed
	done    chan struct{}
}

// Submit is [Tx.Commit] without the wait, which is how one goroutine keeps the group busy.
// Transactions are certified in the order submitted. On a [Client] it waits all the same.
func (tx *Tx) Submit(ctx context.Context) *Call {
	if t, ok := tx.runner.(*local); ok {
		tx.runner = nil
		return t.submit(ctx)
	}
	p := &Call{done: make(chan struct{})}
	p.finish(tx.Commit(ctx))
	return p
}

func (t *local) submit(ctx context.Context) *Call {
	p := &Call{tx: t, update: t.update(), done: make(chan struct{})}
	err := t.db.vet(t)
	if err == nil && len(t.log) > 0 {
		if err = outcome.Cause(ctx); err == nil {
			err = t.db.port.Post(ctx, func() { t.db.take(p) })
		}
		if err == nil {
			return p
		}
		err = notSent(err)
	}
	p.finish(err)
	return p
}

// Done is closed when the commit has ended, after which Wait returns at once. If the
// stack stops, only Wait ends those that are left.
func (p *Call) Done() <-chan struct{} { return p.done }

// Wait returns what Commit would. If ctx ends or the stack stops first, it gives the commit
// up, and the error says whether that may still take effect.
func (p *Call) Wait(ctx context.Context) error {
	if p.state.Load() != ended {
		port := p.tx.db.port
		select {
		case <-p.done:
		case <-ctx.Done():
			p.giveUp(outcome.Cause(ctx))
		case <-port.Stopping():
			p.giveUp(cmp.Or(outcome.Cause(ctx), port.Err()))
		}
	}
	<-p.done
	return p.err
}

func (p *Call) finish(err error) {
	if p.state.Swap(ended) != ended {
		p.settle(err)
	}
}

func (p *Call) giveUp(cause error) {
	switch p.state.Swap(ended) {
	case waiting:
		p.settle(notSent(cause))
	case sent:
		p.settle(unknown(cause))
	}
}

func (p *Call) settle(err error) {
	if p.tx != nil {
		p.tx.abort()
	}
	p.err = err
	close(p.done)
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

func (db *DB) take(p *Call) {
	if db.taken.Len()+db.sent.Len() >= maxTransactions { // callers have given up those that are stuck
		p.finish(notSent(fmt.Errorf("%d commits are under way on this replica", maxTransactions)))
		return
	}
	p.takenAt = db.port.Now()
	db.taken.Push(p)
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
		switch p := db.taken.Pop(); {
		case db.leaving:
			p.giveUp(errLeaving)
		case !serving:
			p.giveUp(errors.New(db.status.Reason))
		case db.vet(p.tx) != nil:
			p.finish(db.vet(p.tx))
		case p.state.CompareAndSwap(waiting, sent):
			db.sent.Push(p)
			stack.Down(db.port, transaction.Certify{Sets: p.tx.sets, Update: p.update})
			size += len(p.update) + transaction.KeySize*len(p.tx.sets.Changes())
		}
	}
	if db.holding && (!serving || db.sent.Len() == 0) {
		db.holding = false
		stack.Down(db.port, stack.Shutdown{})
	}
}

func (db *DB) onVerdict(v transaction.Verdict) {
	p := db.sent.Pop()
	db.times.Observe(db.port.Now().Sub(p.takenAt))
	if v.Err != nil {
		v.Err = conflict(v.Err)
	}
	if p.finish(v.Err); db.holding {
		db.sender.Schedule()
	}
}

func (db *DB) giveUpSent(cause error) {
	for db.sent.Len() > 0 {
		db.sent.Pop().giveUp(cause)
	}
}
