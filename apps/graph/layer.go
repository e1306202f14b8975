package graph

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/transaction"
	"github.com/pilha-go/pilha/view"
)

const (
	// tick is how often open transactions are timed, and the oldest is reported.
	tick = 200 * time.Millisecond
	// collectStep is how many bytes of old versions are dropped in one turn.
	collectStep = 1 << 20
)

// Spec implements [stack.Declarer].
func (*DB) Spec() stack.Spec {
	return stack.Spec{Name: "graph", Needs: []stack.Guarantee{transaction.Certification, layers.Views}}
}

// Attach implements [stack.Layer].
func (db *DB) Attach(p *stack.Port) error {
	if db.cfg.MaxOpen < 0 {
		return fmt.Errorf("a transaction cannot stay open for %v", db.cfg.MaxOpen)
	}
	if db.port != nil {
		return errors.New("this replica is already in a stack; create another")
	}
	db.port = p
	db.attachPipeline(p)
	db.attachCollector(p)
	db.measure(p)
	stack.OnUp(p, db.onCommitted)
	stack.OnUp(p, func(s view.Status) {
		db.setStatus(s)
		stack.Up(p, s)
	})
	stack.OnUp(p, func(e view.Excluded) {
		db.setStatus(view.Status{Reason: errExcluded.Error()})
		db.endBefore(math.MaxUint64, conflict(errExcluded))
		db.giveUpSent(errExcluded)
		stack.Up(p, e)
	})
	stack.OnDown(p, func(s totalorder.Snapshot) {
		s.State, s.Size = db.store.snapshot()
		stack.Down(p, s)
	})
	var r *restorer
	stack.OnUp(p, func(e totalorder.Restore) {
		if e.First {
			r = &restorer{store: newStore()}
		}
		if err := r.write(e.Data, e.Last); err != nil {
			p.Fail(fmt.Errorf("the snapshot of the graph: %w", err))
		} else if e.Last {
			db.adopt(r.store)
			r = nil
		}
	})
	stack.OnUp(p, func(e totalorder.Resumed) { stack.Up(p, e) }) // the graph outlasts an exclusion
	p.OnStop(func() {
		db.endBefore(math.MaxUint64, fmt.Errorf("%w: the transaction has been aborted: %w", ErrUnavailable, p.Err()))
	})
	return nil
}

func (db *DB) measure(p *stack.Port) {
	p.Gauge("nodes", "Nodes in the graph.", func() float64 { return float64(db.store.nodes) })
	p.Gauge("edges", "Edges in the graph.", func() float64 { return float64(db.store.edges) })
	p.Gauge("old_versions", "Versions that are kept for open transactions, here or elsewhere.", func() float64 { return float64(db.store.replaced.Len()) })
	db.dooms = p.NewCounter("doomed_total", "Transactions of this replica that were aborted before certification.")
	p.Bound("open transactions", maxTransactions, func() int {
		db.mu.Lock()
		defer db.mu.Unlock()
		return db.open.Len()
	})
}

func (db *DB) attachCollector(p *stack.Port) {
	var told uint64
	var collector *stack.Task
	collector = p.NewTask(func() {
		if db.store.collect(0, collectStep) {
			collector.Schedule()
		}
	})
	timer := p.NewTimer(func() {
		if oldest := db.expire(p.Now()); oldest != told {
			told = oldest
			stack.Down(p, transaction.Oldest{Position: oldest})
		}
	})
	p.OnStart(func() error { db.expire(p.Now()); timer.Every(tick); return nil })
	stack.OnUp(p, func(e view.Installed) {
		told = 0
		stack.Up(p, e)
	})
	stack.OnUp(p, func(e transaction.Collected) {
		db.endBefore(e.Horizon, conflict(transaction.ErrTooOld))
		if db.store.collect(e.Horizon, 0) {
			collector.Schedule()
		}
	})
}

func (db *DB) onCommitted(e transaction.Committed) {
	db.store.index.warm(e.Changed...)
	if err := db.store.apply(e.Update); err != nil || db.store.position != e.Position {
		db.port.Fail(fmt.Errorf("transaction %d cannot be applied as number %d: %w", e.Position, db.store.position, cmp.Or(err, errDamaged)))
		return
	}
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.publish(); db.open.Len() > 0 {
		db.recent.Add(e.Changed)
	} else {
		db.recent.Forget(e.Position)
	}
}

// adopt replaces the store. No transaction is open, as the replica is joining.
func (db *DB) adopt(s *store) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.store, db.recent = s, transaction.History{}
	db.recent.Forget(s.position)
	db.publish()
}

func (db *DB) publish() {
	s := db.store
	db.summary = Summary{Nodes: s.nodes, Edges: s.edges, Applied: s.position, Digest: s.digest}
}

func (db *DB) setStatus(s view.Status) {
	db.mu.Lock()
	defer db.mu.Unlock()
	if was, now := db.status.State == view.Joining, s.State == view.Joining; was && !now {
		close(db.joined)
	} else if now && !was {
		db.joined = make(chan struct{})
	}
	db.status = s
	db.sender.Schedule()
}
