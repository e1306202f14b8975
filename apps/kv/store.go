package kv

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/pilha-go/pilha/internal/call"
	"github.com/pilha-go/pilha/internal/outcome"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/stack"
)

const (
	// maxInFlight bounds the bytes of the calls that a server has taken and not finished. A
	// call counts callWeight more, and each of its operations opWeight.
	maxInFlight = 256 << 20
	callWeight  = 64 << 10
	opWeight    = 256
)

// A Store is the layer. Its methods are safe for concurrent use, except Spec and Attach,
// which are for the stack.
type Store struct {
	port *stack.Port
	room *semaphore.Weighted

	mu     sync.Mutex // the stack's goroutine alone writes these, and reads them without it
	place  shard.Map
	census shard.Census
	audit  shard.Audit
	reason string // why it is not serving

	coordinator
	master
}

// Config sets up a server. It has no fields: the partitions, their holders and the disk are set
// on the layers below.
type Config struct{}

// New returns the layer.
func New(Config) *Store { return &Store{room: semaphore.NewWeighted(maxInFlight)} }

// Get returns a key's value, and whether it has one.
func (s *Store) Get(ctx context.Context, key []byte) ([]byte, bool, error) {
	r := s.do(ctx, Op{Kind: OpGet, Key: key})
	return r.Value, r.OK, r.Err
}

// Set gives a key a value.
func (s *Store) Set(ctx context.Context, key, value []byte) error {
	return s.do(ctx, Op{Kind: OpSet, Key: key, Value: value}).Err
}

// Del deletes a key, and reports whether it was there.
func (s *Store) Del(ctx context.Context, key []byte) (bool, error) {
	r := s.do(ctx, Op{Kind: OpDel, Key: key})
	return r.OK, r.Err
}

// CAS gives a key a value if it holds old, and reports whether it did. A missing key holds
// nothing, not even an empty value.
func (s *Store) CAS(ctx context.Context, key, old, value []byte) (bool, error) {
	r := s.do(ctx, Op{Kind: OpCAS, Key: key, Old: old, Value: value})
	return r.OK, r.Err
}

func (s *Store) do(ctx context.Context, op Op) Result {
	if err := op.check(); err != nil {
		return Result{Err: err}
	}
	op.Key, op.Value, op.Old = bytes.Clone(op.Key), bytes.Clone(op.Value), bytes.Clone(op.Old)
	return s.Submit(ctx, op).Wait(ctx)[0]
}

// A Call is a series of operations under way.
type Call struct {
	store   *Store
	tasks   []task
	results []Result // the stack's working copy
	weight  int64
	race    call.Race
	outcome []Result // set by the race's winner

	// These belong to the stack's goroutine.
	pieces   int  // that are out
	refusals int  // of a CAS
	putOff   bool // the next round should wait a moment
	began    time.Time
}

// Submit starts ops and returns without waiting for them, unless so many are in flight that it
// has to wait, within ctx, for room. Their bytes belong to the store from then on.
//
// Operations on one key take effect in the order of the call. Nothing else is ordered: not
// those on different keys, nor two calls.
func (s *Store) Submit(ctx context.Context, ops ...Op) *Call {
	c := &Call{store: s, tasks: make([]task, len(ops)), results: make([]Result, len(ops))}
	c.race.Begin()
	size := 0
	for i := range ops {
		op := &ops[i]
		c.tasks[i] = task{kind: op.Kind, firm: op.Kind == OpCAS, key: shard.KeyOf(op.Key), value: op.Value, old: op.Old}
		c.tasks[i].maxRead = int32(min(op.MaxRead, MaxValue))
		if c.results[i].Err = op.check(); c.results[i].Err != nil {
			c.tasks[i].status = ended
		} else {
			size += len(op.Key) + len(op.Value) + len(op.Old)
		}
	}
	c.weight = int64(size + len(ops)*opWeight + callWeight)
	if len(ops) > MaxOps || size > MaxCall {
		c.fail(fmt.Errorf("%w: a call has at most %d operations and %d bytes", ErrLimit, MaxOps, MaxCall))
	} else if err := s.enter(ctx, c); err != nil {
		c.fail(fmt.Errorf("%w: %w", ErrUnavailable, err))
	}
	return c
}

func (s *Store) enter(ctx context.Context, c *Call) error {
	if s.port == nil {
		return errDetached
	}
	if err := outcome.Cause(ctx); err != nil {
		return err
	}
	if !s.room.TryAcquire(c.weight) {
		if err := call.AwaitRoom(ctx, s.port, s.room, c.weight); err != nil {
			return fmt.Errorf("too many requests are in flight: %w", err)
		}
	}
	err := s.port.Post(ctx, func() { s.begin(c) })
	if err != nil {
		s.room.Release(c.weight)
	}
	return err
}

// fail ends a call that the stack does not have.
func (c *Call) fail(err error) {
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
		var reason string
		c.store.locked(func() { reason = cmp.Or(c.store.reason, "no holder has answered") })
		c.outcome = slices.Repeat([]Result{{Err: fmt.Errorf("%w: not applied (%w): %s", ErrUnavailable, cause, reason)}}, len(c.tasks))
		unknown := fmt.Errorf("%w: not every holder has answered, so it may or may not take effect: %w", ErrUnknown, cause)
		for i := range c.tasks {
			if wasSent && c.tasks[i].kind.writes() {
				c.outcome[i].Err = unknown
			}
		}
	})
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
