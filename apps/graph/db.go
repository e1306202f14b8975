package graph

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/pilha-go/pilha/internal/outcome"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/transaction"
	"github.com/pilha-go/pilha/view"
)

const (
	defaultMaxOpen = 30 * time.Second
	// maxTransactions bounds the transactions that are open or being certified on one replica.
	maxTransactions = 16 << 10
)

// Config sets up a replica.
type Config struct {
	// MaxOpen is how long a transaction may stay open. While it does, no replica can drop
	// the versions that it might read. The default is 30 s.
	MaxOpen time.Duration
}

// A DB is one replica of the graph. Its methods are safe for concurrent use, except Spec
// and Attach, which are for the stack.
type DB struct {
	cfg         Config
	port        *stack.Port
	earlyAborts *stack.Counter

	// The lock guards these. Only the stack's goroutine changes them, except for open.
	mu      sync.Mutex
	store   *store
	summary Summary
	status  view.Status
	joined  chan struct{} // closed unless the replica is joining
	open    openSet

	// These belong to the stack's goroutine.
	pipeline pipeline
	restorer *restorer // nil unless a snapshot is arriving
}

// New returns an empty replica.
func New(cfg Config) *DB {
	cfg.MaxOpen = cmp.Or(cfg.MaxOpen, defaultMaxOpen)
	return &DB{
		cfg:    cfg,
		store:  newStore(),
		status: view.Status{Reason: "the replica is starting"},
		joined: make(chan struct{}),
	}
}

// A Summary describes a replica's contents.
type Summary struct {
	Nodes, Edges int
	Applied      uint64 // how many transactions the contents reflect
	Digest       uint64 // equal on replicas with equal contents
}

// Summary describes this replica as it is now. It never waits for the group.
func (db *DB) Summary() Summary {
	db.mu.Lock()
	defer db.mu.Unlock()
	return db.summary
}

// Run runs fn in a transaction, and commits it. If the error is ErrConflict or ErrUnavailable,
// Run pauses briefly and tries again, until ctx ends. So fn must be safe to repeat.
func (db *DB) Run(ctx context.Context, level transaction.Level, fn func(*Tx) error) error {
	return run(ctx, func() (*Tx, error) { return db.Begin(ctx, level) }, fn)
}

// Begin starts a transaction. While the replica is joining its group, it waits.
func (db *DB) Begin(ctx context.Context, level transaction.Level) (*Tx, error) {
	if level > transaction.Cursor {
		return nil, fmt.Errorf("%w: there is no %v", ErrSyntax, level)
	}
	if db.port == nil {
		return nil, fmt.Errorf("%w: the replica is in no stack; pass it to stack.New", ErrUnavailable)
	}
	db.mu.Lock()
	defer db.mu.Unlock()
	if err := db.awaitJoined(ctx); err != nil {
		return nil, fmt.Errorf("%w: not begun (%w): %s", ErrUnavailable, err, db.status.Reason)
	}
	if db.open.len() >= maxTransactions {
		return nil, fmt.Errorf("%w: %d transactions are open on this replica; end some", ErrLimit, maxTransactions)
	}
	t := &localTx{db: db, store: db.store, sets: transaction.NewSets(level, db.summary.Applied)}
	db.open.add(t)
	return &Tx{t}, nil
}

// awaitJoined waits while the replica is joining. The lock must be held.
func (db *DB) awaitJoined(ctx context.Context) error {
	for db.port.Err() == nil && db.status.State == view.Joining {
		if ctx.Err() != nil {
			return outcome.Cause(ctx)
		}
		joined := db.joined
		db.mu.Unlock()
		select {
		case <-joined:
		case <-ctx.Done():
		case <-db.port.Stopping():
		}
		db.mu.Lock()
	}
	return db.port.Err()
}

// revalidate returns why a transaction cannot go on, or nil. It also sets the position at which the
// transaction reads next.
func (db *DB) revalidate(t *localTx) error {
	db.mu.Lock()
	defer db.mu.Unlock()
	if t.ended == nil && t.sets.Doomed(&db.open.recent) {
		db.open.end(t, conflict(transaction.ErrChanged))
	}
	t.at = t.sets.At(db.summary.Applied)
	return t.ended
}

// end ends a transaction, unless it has ended.
func (db *DB) end(t *localTx, reason error) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.open.end(t, reason)
}

// expire aborts the transactions that have been open for too long. It returns the position at which
// the oldest of the rest began, or the latest position if there is none.
func (db *DB) expire(now time.Time) (oldest uint64) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.open.expire(now, db.cfg.MaxOpen)
	oldest = db.summary.Applied
	if t := db.open.oldest(); t != nil {
		oldest = t.sets.Begin()
	}
	db.open.recent.Forget(oldest)
	db.earlyAborts.Add(db.open.conflicts)
	db.open.conflicts = 0
	return oldest
}

// endBefore aborts the transactions that began before a position.
func (db *DB) endBefore(position uint64, reason error) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.open.endBefore(position, reason)
}

var (
	errExcluded = errors.New("this replica was excluded from the group")
	errLeaving  = errors.New("this replica is shutting down")
)
