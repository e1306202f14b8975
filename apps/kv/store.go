package kv

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"golang.org/x/sync/semaphore"

	"github.com/pilha-go/pilha/internal/call"
	"github.com/pilha-go/pilha/internal/outcome"
	"github.com/pilha-go/pilha/stack"
)

const (
	// maxInFlight bounds the bytes of the calls that a server has taken and not finished. Besides
	// its keys and values, a call counts callWeight for itself and opWeight for each operation.
	maxInFlight = 256 << 20
	callWeight  = 64 << 10
	opWeight    = 256
)

var errDetached = errors.New("the store is in no stack; pass it to stack.New")

// A Store is the layer. Its methods are safe for concurrent use, except Spec and Attach,
// which are for the stack.
type Store struct {
	port *stack.Port
	room *semaphore.Weighted // what is left of maxInFlight
	info serverInfo

	// Only the stack's goroutine uses these.
	coordinator *coordinator
	master      *master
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
	op.Key = bytes.Clone(op.Key)
	op.Value = bytes.Clone(op.Value)
	op.Old = bytes.Clone(op.Old)
	return s.Submit(ctx, op).Wait(ctx)[0]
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
		c.tasks[i] = newTask(op)
		if err := op.check(); err != nil {
			c.failTask(i, err)
			continue
		}
		size += len(op.Key) + len(op.Value) + len(op.Old)
	}
	c.weight = int64(size + len(ops)*opWeight + callWeight)
	if len(ops) > MaxOps || size > MaxCall {
		c.reject(fmt.Errorf("%w: a call has at most %d operations and %d bytes", ErrLimit, MaxOps, MaxCall))
		return c
	}
	if err := s.enter(ctx, c); err != nil {
		c.reject(fmt.Errorf("%w: %w", ErrUnavailable, err))
	}
	return c
}

// enter takes room for a call, and hands the call to the stack's goroutine.
func (s *Store) enter(ctx context.Context, c *Call) error {
	if s.port == nil {
		return errDetached
	}
	if err := outcome.Cause(ctx); err != nil {
		return err
	}
	hasRoom := s.room.TryAcquire(c.weight)
	if !hasRoom {
		if err := call.AwaitRoom(ctx, s.port, s.room, c.weight); err != nil {
			return fmt.Errorf("too many requests are in flight: %w", err)
		}
	}
	err := s.port.Post(ctx, func() { s.coordinator.begin(c) })
	if err != nil {
		s.room.Release(c.weight)
	}
	return err
}
