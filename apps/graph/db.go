package graph

import (
	"cmp"
	"container/list"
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
	// maxTransactions bounds those that are open or being certified on one replica.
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
	cfg   Config
	port  *stack.Port
	dooms *stack.Counter

	// Only the stack's goroutine changes the first five.
	mu      sync.Mutex
	store   *store
	summary Summary
	status  view.Status
	joined  chan struct{} // closed unless the replica is joining
	now     time.Time
	// open has the transactions that hold the horizon back, oldest first, and recent what
	// has been committed since, by which they learn that they are doomed.
	open   list.List
	recent transaction.History
	doomed uint64 // how many have been aborted before certification, since the last tick

	pipeline
}

// New returns an empty replica.
func New(cfg Config) *DB {
	cfg.MaxOpen = cmp.Or(cfg.MaxOpen, defaultMaxOpen)
	return &DB{cfg: cfg, store: newStore(), joined: make(chan struct{}), status: view.Status{Reason: "the replica is starting"}}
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

// Run runs fn in a transaction and commits that; and again, after a short pause, for as
// long as the error is ErrConflict or ErrUnavailable and ctx has not ended. So fn must
// be fit to repeat.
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
	if db.open.Len() >= maxTransactions {
		return nil, fmt.Errorf("%w: %d transactions are open on this replica; end some", ErrLimit, maxTransactions)
	}
	t := &local{db: db, store: db.store, sets: transaction.NewSets(level, db.summary.Applied), beganAt: db.now}
	t.entry = db.open.PushBack(t)
	return &Tx{t}, nil
}

// awaitJoined is called with the lock held.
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

// vet returns why a transaction cannot go on, and otherwise sets where it reads next.
func (db *DB) vet(t *local) error {
	db.mu.Lock()
	defer db.mu.Unlock()
	if t.doom == nil && t.sets.Doomed(&db.recent) {
		db.end(t, conflict(transaction.ErrChanged))
	}
	t.at = t.sets.At(db.summary.Applied)
	return t.doom
}

func conflict(cause error) error {
	return fmt.Errorf("%w: %w; it has been aborted, and can be run again", ErrConflict, cause)
}

func (db *DB) condemn(t *local, cause error) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.end(t, conflict(cause))
}

func (db *DB) close(t *local) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.end(t, errEnded)
}

// end lets a transaction's snapshot go, unless that has been done. The lock is held.
func (db *DB) end(t *local, doom error) {
	if t.doom == nil {
		t.doom = doom
		if db.open.Remove(t.entry); errors.Is(doom, ErrConflict) {
			db.doomed++
		}
	}
}

// oldest returns nil if no transaction is open. The lock is held.
func (db *DB) oldest() *local {
	if first := db.open.Front(); first != nil {
		return first.Value.(*local)
	}
	return nil
}

// expire aborts the transactions that have been open for too long, and returns where the
// oldest of the rest began.
func (db *DB) expire(now time.Time) (oldest uint64) {
	db.mu.Lock()
	defer db.mu.Unlock()
	oldest, db.now = db.summary.Applied, now
	for t := db.oldest(); t != nil; t = db.oldest() {
		if now.Sub(t.beganAt) <= db.cfg.MaxOpen+tick { // it may have begun a tick after beganAt
			oldest = t.sets.Begin()
			break
		}
		db.end(t, conflict(fmt.Errorf("the transaction has been open for longer than the limit of %v", db.cfg.MaxOpen)))
	}
	db.recent.Forget(oldest)
	db.dooms.Add(db.doomed)
	db.doomed = 0
	return oldest
}

// endBefore aborts the transactions that began before a position.
func (db *DB) endBefore(position uint64, doom error) {
	db.mu.Lock()
	defer db.mu.Unlock()
	for t := db.oldest(); t != nil && t.sets.Begin() < position; t = db.oldest() {
		db.end(t, doom)
	}
}

var (
	errExcluded = errors.New("this replica was excluded from the group")
	errLeaving  = errors.New("this replica is shutting down")
)
