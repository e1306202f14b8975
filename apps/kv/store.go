package kv

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/pilha-go/pilha/internal/outcome"
	"github.com/pilha-go/pilha/shard"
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

	coordinator
	master
}

// New returns the layer.
func New() *Store { return &Store{room: semaphore.NewWeighted(maxInFlight)} }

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
	return s.Go(ctx, op).Wait(ctx)[0]
}

// The states of a call. The caller and the stack race to change it.
const (
	waiting = iota // nothing of it has been sent
	sent
	abandoned
)

// A Call is a series of operations under way.
type Call struct {
	store   *Store
	tasks   []task
	results []Result // the stack's, until done is closed
	weight  int64
	state   atomic.Int32
	done    chan struct{}
	outcome []Result // the caller's

	// These belong to the stack's goroutine.
	pieces   int  // that are out
	refusals int  // of a CAS
	putOff   bool // the next round should wait a moment
	began    time.Time
}

// Go starts ops and returns without waiting for them, unless so many are in flight that it
// has to wait, within ctx, for room. Their bytes belong to the store from then on.
//
// Operations on one key take effect in the order of the call. Nothing else is ordered: not
// those on different keys, nor two calls.
func (s *Store) Go(ctx context.Context, ops ...Op) *Call {
	c := &Call{store: s, tasks: make([]task, len(ops)), results: make([]Result, len(ops)), done: make(chan struct{})}
	size := 0
	for i := range ops {
		op := &ops[i]
		c.tasks[i] = task{kind: op.Kind, firm: op.Kind == OpCAS, key: shard.KeyOf(op.Key), value: op.Value, old: op.Old}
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
	if !s.room.TryAcquire(c.weight) {
		waiting, cancel := context.WithCancel(ctx)
		defer cancel()
		go func() {
			select {
			case <-s.port.Stopping():
				cancel()
			case <-waiting.Done():
			}
		}()
		if s.room.Acquire(waiting, c.weight) != nil {
			return fmt.Errorf("too many requests are in flight: %w", cmp.Or(outcome.Cause(ctx), s.port.Err()))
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
	close(c.done)
}

// Done is closed once Wait would not wait, unless the stack has stopped.
func (c *Call) Done() <-chan struct{} { return c.done }

// Wait returns a result for each operation. If ctx ends or the stack stops first, the call is
// given up. It is for one goroutine.
func (c *Call) Wait(ctx context.Context) []Result {
	if c.outcome != nil {
		return c.outcome
	}
	var stopping <-chan struct{}
	if c.store.port != nil {
		stopping = c.store.port.Stopping()
	}
	var why error
	select {
	case <-c.done:
	case <-ctx.Done():
		why = outcome.Cause(ctx)
	case <-stopping:
		why = c.store.port.Err()
	}
	select {
	case <-c.done:
		c.outcome = c.results
		return c.outcome
	default:
	}
	unsent := c.state.Swap(abandoned) == waiting
	c.outcome = slices.Repeat([]Result{{Err: fmt.Errorf("%w: no holder has answered: %w", ErrUnavailable, why)}}, len(c.tasks))
	unknown := fmt.Errorf("%w: not every holder has answered, so it may or may not take effect: %w", ErrUnknown, why)
	for i := range c.tasks {
		if c.tasks[i].kind.writes() && !unsent {
			c.outcome[i].Err = unknown
		}
	}
	return c.outcome
}
