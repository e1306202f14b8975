package graph

import (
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
	db.pipeline.attach(p, db.status)
	db.attachCollector(p)
	db.attachMetrics(p)
	stack.OnUp(p, db.onCommitted)
	stack.OnUp(p, db.onStatus)
	stack.OnUp(p, db.onExcluded)
	stack.OnDown(p, db.onSnapshot)
	stack.OnUp(p, db.onRestore)
	stack.OnUp(p, func(e totalorder.Resumed) { stack.Up(p, e) }) // the graph outlasts an exclusion
	p.OnStop(func() {
		db.endBefore(math.MaxUint64, fmt.Errorf("%w: the transaction has been aborted: %w", ErrUnavailable, p.Err()))
	})
	return nil
}

func (db *DB) onStatus(s view.Status) {
	db.setStatus(s)
	stack.Up(db.port, s)
}

func (db *DB) onExcluded(e view.Excluded) {
	db.setStatus(view.Status{Reason: errExcluded.Error()})
	db.endBefore(math.MaxUint64, conflict(errExcluded))
	db.pipeline.giveUpSent(errExcluded)
	stack.Up(db.port, e)
}

func (db *DB) onSnapshot(s totalorder.Snapshot) {
	s.State, s.Size = db.store.snapshot()
	stack.Down(db.port, s)
}

func (db *DB) onRestore(e totalorder.Restore) {
	if e.First {
		db.restorer = &restorer{store: newStore()}
	}
	if err := db.restorer.write(e.Data, e.Last); err != nil {
		db.port.Fail(fmt.Errorf("the snapshot of the graph: %w", err))
		return
	}
	if e.Last {
		db.adopt(db.restorer.store)
		db.restorer = nil
	}
}

func (db *DB) attachMetrics(p *stack.Port) {
	p.Gauge("nodes", "Nodes in the graph.", func() float64 { return float64(db.store.nodes) })
	p.Gauge("edges", "Edges in the graph.", func() float64 { return float64(db.store.edges) })
	p.Gauge("old_versions", "Versions that are kept for open transactions, here or elsewhere.", func() float64 {
		return float64(db.store.replaced.Len())
	})
	db.earlyAborts = p.NewCounter("doomed_total",
		"Transactions of this replica that were aborted before certification.")
	p.Bound("open transactions", maxTransactions, func() int {
		db.mu.Lock()
		defer db.mu.Unlock()
		return db.open.len()
	})
}

// attachCollector reports the oldest open transaction to the layer below, and drops the versions
// that the horizon has passed.
func (db *DB) attachCollector(p *stack.Port) {
	var collector *stack.Task
	collect := func(horizon uint64, budget int) {
		more := db.store.collect(horizon, budget)
		if more {
			collector.Schedule()
		}
	}
	collector = p.NewTask(func() { collect(0, collectStep) })

	var reported uint64
	timer := p.NewTimer(func() {
		oldest := db.expire(p.Now())
		if oldest != reported {
			reported = oldest
			stack.Down(p, transaction.Oldest{Position: oldest})
		}
	})
	p.OnStart(func() error {
		db.expire(p.Now()) // this sets the time at which the first transactions begin
		timer.Every(tick)
		return nil
	})
	stack.OnUp(p, func(e view.Installed) {
		reported = 0 // the leader forgets all reports at a view change
		stack.Up(p, e)
	})
	stack.OnUp(p, func(e transaction.Collected) {
		db.endBefore(e.Horizon, conflict(transaction.ErrTooOld))
		collect(e.Horizon, 0) // this only moves the horizon, and leaves the work to the task
	})
}

func (db *DB) onCommitted(e transaction.Committed) {
	db.store.index.prefetch(e.Changed...)
	err := db.store.apply(e.Update)
	if err == nil && db.store.position != e.Position {
		err = errDamaged
	}
	if err != nil {
		db.port.Fail(fmt.Errorf("transaction %d cannot be applied as number %d: %w",
			e.Position, db.store.position, err))
		return
	}
	db.mu.Lock()
	defer db.mu.Unlock()
	db.publish()
	db.open.noteCommit(&e)
}

// adopt replaces the store. No transaction is open, as the replica is joining.
func (db *DB) adopt(s *store) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.store = s
	db.open.recent = transaction.History{}
	db.open.recent.Forget(s.position)
	db.publish()
}

// publish brings the summary up to date with the store. The lock must be held.
func (db *DB) publish() {
	s := db.store
	db.summary = Summary{Nodes: s.nodes, Edges: s.edges, Applied: s.position, Digest: s.digest}
}

func (db *DB) setStatus(s view.Status) {
	db.mu.Lock()
	defer db.mu.Unlock()
	wasJoining := db.status.State == view.Joining
	isJoining := s.State == view.Joining
	if wasJoining && !isJoining {
		close(db.joined)
	} else if isJoining && !wasJoining {
		db.joined = make(chan struct{})
	}
	db.status = s
	db.pipeline.setStatus(s)
}
