package group

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync/atomic"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/outcome"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// A Machine is a state of one's own, with results of type R. One goroutine calls
// its methods, one at a time, so it needs no lock if it is otherwise touched only
// in [Replica.Read].
//
// Those methods may call [Replica.Close]. They must not make any other call that waits for
// this replica, since it would block until its context ends. A panic in one of them ends the
// program, on every replica and again at each replay. So Apply must cope with any command.
type Machine[R any] interface {
	// Apply carries out a command, which it may keep but not change. The same
	// commands must lead to the same state on every replica: no clock, no
	// randomness, no order of a map.
	Apply(command []byte) R
	// Snapshot writes the whole state. Commands wait meanwhile, and what it writes is
	// held in memory. An error stops the replica.
	Snapshot(w io.Writer) error
	// Restore replaces the whole state by one that Snapshot has written. An error
	// stops the replica.
	Restore(r io.Reader) error
}

// A Replica keeps one copy of a [Machine] in step with the others. Its methods are
// safe for concurrent use.
type Replica[R any] struct {
	endpoint
	machine Machine[R]
	aborted atomic.Bool   // the items in the inbox are not to be applied
	done    chan struct{} // closed when the machine's goroutine has ended
	pieces  net.Buffers   // the snapshot that is arriving; it belongs to the stack's goroutine
}

// Replicate starts a replica of m, which must be in its initial state, on a stack
// with total order. It returns once m has caught up with the group, as [Join] does.
// After an error, a method of m may still be running; try again with another machine.
func Replicate[R any](ctx context.Context, m Machine[R], layers []stack.Layer) (*Replica[R], error) {
	r := &Replica[R]{machine: m, done: make(chan struct{})}
	if err := r.start(ctx, layers, replicaLayer[R]{r}); err != nil {
		r.aborted.Store(true)
		return nil, err
	}
	for {
		err := r.Read(ctx, func() {})
		if err == nil {
			return r, nil
		}
		// A member that has just joined may be excluded, and then joins again.
		rejoining := errors.Is(err, errExcluded) && r.port.Err() == nil
		if rejoining && ctx.Err() == nil {
			continue
		}
		if failure := r.Close(); failure != nil {
			return nil, failure
		}
		return nil, fmt.Errorf("joined, but not caught up: %w", err)
	}
}

// A call is a command or a read that waits for its place in the order.
type call interface {
	fail(error)
}

// A Call is a command under way.
type Call[R any] struct {
	done   chan struct{}
	result R
	err    error

	read    func()
	claimed atomic.Bool // see claim
}

// claim settles the race between the machine's goroutine, which wants to run a read, and a caller
// who wants to give it up. It returns true to the first of them only.
func (c *Call[R]) claim() bool { return c.claimed.CompareAndSwap(false, true) }

func (c *Call[R]) fail(err error) {
	c.err = err
	close(c.done)
}

// Done is closed when the command has ended, after which Wait returns at once.
func (c *Call[R]) Done() <-chan struct{} { return c.done }

// Wait returns what [Machine.Apply] has returned on this replica. If ctx ends first,
// the error wraps [ErrUnknown].
func (c *Call[R]) Wait(ctx context.Context) (result R, err error) {
	select {
	case <-c.done:
	case <-ctx.Done():
	}
	select {
	case <-c.done:
		return c.result, c.err
	default:
		return result, unknown(outcome.Cause(ctx))
	}
}

// Do has every replica apply a copy of command, and returns this one's result.
func (r *Replica[R]) Do(ctx context.Context, command []byte) (R, error) {
	return r.Submit(ctx, command).Wait(ctx)
}

// Submit is [Replica.Do] without the wait. It blocks only while the group cannot keep
// up, or the process is rejoining. Commands are applied in the order started.
func (r *Replica[R]) Submit(ctx context.Context, command []byte) *Call[R] {
	return r.begin(ctx, &Call[R]{}, outgoing{kind: kindCommand, data: command})
}

// Read runs fn, between two commands, once this replica has applied all that any
// replica had applied when Read was called. After an error, fn has not run and never will.
func (r *Replica[R]) Read(ctx context.Context, fn func()) error {
	c := r.begin(ctx, &Call[R]{read: fn}, outgoing{kind: kindBarrier})
	_, err := c.Wait(ctx)
	if err == nil {
		return nil
	}
	cancelled := c.claim()
	if !cancelled {
		<-c.done // fn has begun
		return nil
	}
	var lost *unknownError
	if errors.As(err, &lost) {
		return fmt.Errorf("%w: not read: %w", ErrUnavailable, lost.cause)
	}
	return err
}

func (r *Replica[R]) begin(ctx context.Context, c *Call[R], m outgoing) *Call[R] {
	c.done = make(chan struct{})
	r.mu.Lock()
	if err := r.admit(ctx, len(m.data), nil); err != nil {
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
		return err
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
	return r.stack.Close()
}

// run is the machine's goroutine.
func (r *Replica[R]) run() {
	defer close(r.done)
	for {
		r.mu.Lock()
		stopped := r.await(context.Background(), func() bool { return r.in.items.Len() > 0 })
		if stopped != nil {
			r.mu.Unlock()
			return
		}
		i, drained := r.in.take()
		r.mu.Unlock()
		if drained {
			r.schedule(r.pacing.task)
		}
		r.apply(&i)
	}
}

// apply gives one item to the machine, and answers its call if it has one.
func (r *Replica[R]) apply(i *item) {
	c, isOwn := i.call.(*Call[R])
	if r.aborted.Load() {
		if isOwn {
			c.fail(unknown(stack.ErrStopped))
		}
		return
	}
	switch i.kind {
	case kindStep:
		r.runStep(i.step)
	case kindCommand:
		result := r.machine.Apply(i.data)
		if isOwn {
			c.result = result
		}
	case kindBarrier:
		wanted := isOwn && c.claim()
		if wanted {
			c.read()
		}
	}
	if isOwn {
		close(c.done)
	}
}

// runStep stops the replica if the step fails.
func (r *Replica[R]) runStep(step func() error) {
	r.change(func() { r.stepping = true })
	err := step()
	r.change(func() { r.stepping = false })
	if err != nil {
		r.aborted.Store(true)
		_ = r.port.Post(context.Background(), func() { r.port.Fail(err) }) // the stack may have stopped already
	}
}

// A replicaLayer is a Replica as the top layer of its stack. It keeps Spec and Attach out of the
// Replica's methods.
type replicaLayer[R any] struct{ *Replica[R] }

func (replicaLayer[R]) Spec() stack.Spec {
	return stack.Spec{Name: "replica", Needs: []stack.Guarantee{totalorder.Order, layers.Views}}
}

func (r replicaLayer[R]) Attach(p *stack.Port) error {
	if r.machine == nil {
		return errors.New("the machine is nil")
	}
	r.pacing.needsState = true
	r.attach(p, func() { r.pieces = nil })
	p.OnStart(func() error {
		go r.run()
		return nil
	})
	stack.OnUp(p, func(e view.Installed) { r.change(func() { r.install(e) }) })
	stack.OnUp(p, r.onDeliver)
	stack.OnUp(p, r.onRestore)
	stack.OnUp(p, r.onResumed)
	stack.OnDown(p, r.onSnapshot)
	return nil
}

func (r replicaLayer[R]) onDeliver(d totalorder.Deliver) {
	kind, _ := d.Msg.Pop()
	if kind != kindCommand && kind != kindBarrier {
		r.port.Fail(codec.UnknownKind(kind))
		return
	}
	if d.From == r.self.ID {
		r.arrive(item{kind: kind, data: d.Msg.Bytes(), own: 1})
	} else if kind == kindCommand { // another replica's barrier is of no concern here
		r.arrive(item{kind: kind, data: d.Msg.Bytes()})
	}
}

func (r replicaLayer[R]) onRestore(e totalorder.Restore) {
	if e.First {
		r.pieces = nil
	}
	r.pieces = append(r.pieces, e.Data)
	if !e.Last {
		return
	}
	state, self := r.pieces, r.self.ID
	r.pieces = nil
	r.arrive(item{kind: kindStep, step: func() error {
		if err := r.machine.Restore(&state); err != nil {
			return fmt.Errorf("restoring the machine: %w", err)
		}
		r.markRestored(self)
		return nil
	}})
}

func (r replicaLayer[R]) onResumed(totalorder.Resumed) {
	self := r.self.ID
	r.arrive(item{kind: kindStep, step: func() error {
		r.markRestored(self)
		return nil
	}})
}

// markRestored runs once the machine has the group's state. Only then may the process get a vote.
func (r replicaLayer[R]) markRestored(self view.ID) {
	r.change(func() { r.restoredAs = self })
	r.schedule(r.pacing.task)
}

// onSnapshot holds the event back until the machine has applied every earlier command.
func (r replicaLayer[R]) onSnapshot(s totalorder.Snapshot) {
	r.arrive(item{kind: kindStep, step: func() error {
		var state bytes.Buffer
		if err := r.machine.Snapshot(&state); err != nil {
			return fmt.Errorf("taking a snapshot of the machine: %w", err)
		}
		s.State = &state
		s.Size = int64(state.Len())
		_ = r.port.Post(context.Background(), func() { stack.Down(r.port, s) }) // the stack may have stopped
		return nil
	}})
}
