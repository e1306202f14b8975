package stack

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"reflect"
	"slices"
	"time"
)

// A Port is a layer's place in its stack. Only Post, Stopping, Err and Log may be
// used outside the layer's handlers.
type Port struct {
	stack    *Stack
	index    int
	name     string
	log      *slog.Logger
	inbox    chan func()
	handlers [2]map[reflect.Type]any
	out      [2]outbox
	ends     [2][]reflect.Type // the events that go no further in each direction
	tasks    []*Task
	hasTimer bool
	buffers  []Buffer
	metrics  []metric
	onStart  func() error
	onStop   func()
}

// OnStart sets what the layer does when the stack starts, bottom layer first.
// Events that it emits are handled once all layers have started. An error
// stops the layers that have started, and is returned by [Stack.Start].
func (p *Port) OnStart(fn func() error) { p.onStart = fn }

// OnStop sets what the layer does after the last handler has run, top layer
// first, however the stack stopped. It must end the layer's goroutines.
func (p *Port) OnStop(fn func()) { p.onStop = fn }

// Now returns the stack's clock, which stands still during a turn.
func (p *Port) Now() time.Time { return p.stack.now }

// Rand returns the stack's source of randomness.
func (p *Port) Rand() *rand.Rand { return p.stack.rand }

// Log returns the stack's logger, labelled with the layer's name.
func (p *Port) Log() *slog.Logger { return p.log }

// Profile returns what this process must have in common with the rest of its
// group: every layer's settings, and the list of layers that are not local.
func (p *Port) Profile() Settings { return slices.Clone(p.stack.profile) }

// Has reports whether a layer below this one provides g.
func (p *Port) Has(g Guarantee) bool {
	below := p.stack.specs[:p.index-1] // the bottom end has a port but no spec
	return slices.ContainsFunc(below, func(s Spec) bool { return slices.Contains(s.Provides, g) })
}

// Fail stops the stack with err once the current handler returns. To its
// peers that is a crash.
func (p *Port) Fail(err error) {
	if p.stack.failure == nil {
		p.stack.failure = fmt.Errorf("%s: %w", p.name, err)
	}
}

// Post has fn run as one of the layer's handlers. It is the only way into the stack from another
// goroutine.
//
// The layer's inbox holds 1,024 functions. When it is full, Post blocks until there is room, ctx
// ends or the stack stops ([ErrStopped]), so a handler must not call it. A function that is still
// waiting when the stack stops is not run.
func (p *Port) Post(ctx context.Context, fn func()) error {
	s := p.stack
	select {
	case <-s.stopping:
		return p.Err()
	default:
	}
	select {
	case p.inbox <- fn: // while there is room, ctx does not matter
	default:
		select {
		case p.inbox <- fn:
		case <-s.stopping:
			return p.Err()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	select {
	case s.wake <- struct{}{}:
	default:
	}
	return nil
}

// Stopping is closed once the stack will run no more handlers.
func (p *Port) Stopping() <-chan struct{} { return p.stack.stopping }

// Err returns nil while the stack runs. Once it is stopping, the error wraps
// [ErrStopped] and the failure, if there is one.
func (p *Port) Err() error {
	if p.stack.cause.Load() == nil {
		return nil
	}
	if failure := p.stack.Err(); failure != nil {
		return fmt.Errorf("%w: %w", ErrStopped, failure)
	}
	return ErrStopped
}

// A Buffer is something in which a layer keeps a varying amount of data.
type Buffer struct {
	Layer string
	Name  string
	Limit int        // what Size never exceeds between turns
	Size  func() int // may be called only between turns, or from a handler
}

// Bound states the limit of one of the layer's buffers, which the simulator then
// checks after every turn, and a [Report] shows. It may be called only in Attach.
func (p *Port) Bound(name string, limit int, size func() int) {
	p.buffers = append(p.buffers, Buffer{Layer: p.name, Name: name, Limit: limit, Size: size})
}

// A Task is work that a layer puts off until the stack has nothing else to do.
// That is how layers batch: under load much gathers before the task runs, and
// when idle it runs at once.
type Task struct {
	callback
	scheduled bool
}

// NewTask returns a task that runs fn. It may be called only in Attach.
func (p *Port) NewTask(fn func()) *Task {
	if p.stack.attached {
		panic("created a task outside Attach")
	}
	t := &Task{callback: callback{p, "a task", fn}}
	p.tasks = append(p.tasks, t)
	return t
}

// Schedule has the task run once, when the events and posted functions now
// waiting have been handled. Tasks of higher layers run first.
func (t *Task) Schedule() {
	if !t.scheduled {
		t.scheduled = true
		t.port.stack.scheduled++
	}
}

// A callback is a handler without an event.
type callback struct {
	port *Port
	what string
	fn   func()
}

func (c *callback) dispatch() { c.fn() }

func (c *callback) describe() (layer, event string) { return c.port.name, c.what }
