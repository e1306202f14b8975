package group

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"sync/atomic"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/outcome"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A Replica keeps one copy of a [Machine] in step with the others. Its methods are
// safe for concurrent use.
type Replica[R any] struct {
	endpoint
	runner runner[R]
	// turn is a lock on the runner, which a context can give up waiting for. It is full while it is held.
	turn    chan struct{}
	readers atomic.Int64  // how many local reads wait for the turn
	aborted atomic.Bool   // the items in the inbox are not to be applied
	done    chan struct{} // closed when the machine's goroutine has ended
	failure error         // why the machine has stopped the replica; the lock guards it

	hasReadExited bool // a read has ended the machine's goroutine, to which this belongs

	// These belong to the stack's goroutine.
	pieces    net.Buffers   // the snapshot that is arriving
	announced []view.Member // in the last roster that it has sent
}

func newReplica[R any](m Machine[R]) *Replica[R] {
	return &Replica[R]{runner: newRunner(m), turn: make(chan struct{}, 1), done: make(chan struct{})}
}

// Replicate starts a replica of m, which must be in its initial state, on a stack
// with total order. It returns once m has caught up with the group, as [Join] does.
// After an error, a method of m may still be running; try again with another machine.
func Replicate[R any](ctx context.Context, m Machine[R], layers []stack.Layer) (*Replica[R], error) {
	r := newReplica(m)
	if err := r.start(ctx, layers, replicaLayer[R]{r}); err != nil {
		r.aborted.Store(true)
		return nil, err
	}
	err := r.catchUp(ctx)
	if err == nil {
		return r, nil
	}
	if failure := r.Close(); failure != nil {
		return nil, failure
	}
	return nil, fmt.Errorf("joined, but not caught up: %w", err)
}

func (r *Replica[R]) catchUp(ctx context.Context) error {
	if err := r.awaitRosters(ctx); err != nil {
		return err
	}
	for {
		err := r.Read(ctx, func() {})
		// A member that has just joined may be excluded, and then joins again.
		rejoining := errors.Is(err, errExcluded) && r.port.Err() == nil
		if !rejoining || ctx.Err() != nil {
			return err
		}
	}
}

// awaitRosters waits, if the machine needs rosters, until all members can read them.
func (r *Replica[R]) awaitRosters(ctx context.Context) error {
	if !r.runner.needsRosters() {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	err := r.await(ctx, func() bool { return r.view.Number != 0 && r.hasLevel(level.Rosters) })
	if err != nil && r.view.Number != 0 {
		return fmt.Errorf("%w (%w)", levelTooLow("a machine that knows the group", level.Rosters), err)
	}
	return err
}

// Do has every replica apply a copy of command, and returns this one's result.
func (r *Replica[R]) Do(ctx context.Context, command []byte) (R, error) {
	return r.Submit(ctx, command).Wait(ctx)
}

// Submit is [Replica.Do] without the wait. It blocks only while the group cannot keep
// up, or the process is rejoining. Commands are applied in the order started.
func (r *Replica[R]) Submit(ctx context.Context, command []byte) *Call[R] {
	return r.begin(ctx, outgoing{kind: kindCommand, data: command}, nil)
}

func (r *Replica[R]) begin(ctx context.Context, m outgoing, rd *read) *Call[R] {
	c := &Call[R]{done: make(chan struct{}), read: rd}
	r.mu.Lock()
	if err := r.admit(ctx, len(m.data), r.hasRoomForBroadcast); err != nil {
		r.mu.Unlock()
		c.fail(err)
		return c
	}
	first := r.out.add(m)
	r.out.incarnation.calls.Push(c)
	r.mu.Unlock()
	if first {
		r.schedule(r.sending.task)
	}
	return c
}

// Leave finishes the commands that have been started, and leaves the group. The
// machine is then no longer used. If ctx ends first, it does as [Replica.Close].
func (r *Replica[R]) Leave(ctx context.Context) error {
	err := r.leave(ctx)
	select {
	case <-r.done:
		return cmp.Or(err, r.machineFailure())
	case <-ctx.Done():
		r.aborted.Store(true)
		return errors.Join(err, outcome.Cause(ctx))
	}
}

// Close stops the process at once, which to the others is a crash. It does not wait
// for a method of the machine that is running. It returns the failure that had
// stopped the process before, if any.
func (r *Replica[R]) Close() error {
	r.aborted.Store(true)
	return cmp.Or(r.stack.Close(), r.machineFailure())
}

func (r *Replica[R]) machineFailure() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.failure
}

// run is the machine's goroutine.
func (r *Replica[R]) run() {
	isApplying := false
	defer func() {
		if isApplying {
			r.replaceGoroutine()
		}
	}()
	for r.awaitItem() {
		r.turn <- struct{}{}
		isApplying = true
		r.applyWaiting()
		isApplying = false
		<-r.turn
	}
	r.turn <- struct{}{} // for good, so that nobody reads the machine any more
	close(r.done)
}

// replaceGoroutine runs when the user's code has ended the machine's goroutine, as a test's FailNow does.
// After a read the replica goes on. After a method of the machine it stops, and still answers its calls.
func (r *Replica[R]) replaceGoroutine() {
	if !r.hasReadExited {
		r.fail(fmt.Errorf("the machine's %s has not returned", r.runner.calling))
	}
	r.hasReadExited = false
	<-r.turn
	go r.run()
}

// awaitItem reports false once the stack has stopped and the inbox is empty.
func (r *Replica[R]) awaitItem() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.await(context.Background(), func() bool { return r.in.items.Len() > 0 }) == nil
}

// applyWaiting applies one item, and then more until the inbox is empty or a reader waits.
func (r *Replica[R]) applyWaiting() {
	for hasMore := true; hasMore; {
		r.mu.Lock()
		i, drained := r.in.take()
		isLast := r.in.items.Len() == 0
		r.mu.Unlock()
		if drained {
			r.schedule(r.pacing.task)
		}
		r.apply(&i)
		hasMore = !isLast && r.readers.Load() == 0
	}
}

// apply gives one item to the machine, and answers its call if it has one.
func (r *Replica[R]) apply(i *item) {
	c, isOwn := i.call.(*Call[R])
	if r.aborted.Load() {
		if isOwn {
			c.fail(unknown(r.whyStopped()))
		}
		return
	}
	if i.kind == kindBarrier {
		r.runRead(c)
		return
	}
	if i.kind == kindStep {
		r.change(func() { r.stepping = true })
		defer r.change(func() { r.stepping = false })
	}
	result, err := r.runner.run(i)
	if err != nil {
		r.fail(err)
	}
	if !isOwn {
		return
	}
	if err != nil {
		c.fail(unknown(r.whyStopped()))
		return
	}
	c.result = result
	close(c.done)
}

// fail stops the replica, because its machine cannot go on.
func (r *Replica[R]) fail(err error) {
	r.change(func() { r.failure = err })
	r.aborted.Store(true)
	_ = r.port.Post(context.Background(), func() { r.port.Fail(err) }) // the stack may have stopped already
}

func (r *Replica[R]) whyStopped() error {
	if failure := r.machineFailure(); failure != nil {
		return fmt.Errorf("%w: %w", stack.ErrStopped, failure)
	}
	return cmp.Or(r.port.Err(), stack.ErrStopped)
}
