package group

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/internal/outcome"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

var (
	errLeaving  = errors.New("this member is leaving")
	errExcluded = errors.New("this member was excluded from the group")
)

// An endpoint is where a program's goroutines meet the stack's. It is the part that a Group and a
// Replica have in common.
//
//	program --admit--> outbox --send--> layers below
//	program <--take--- inbox <--pace--- layers below
type endpoint struct {
	stack *stack.Stack
	port  *stack.Port
	panel *control.Panel

	mu      sync.Mutex
	changed chan struct{} // nil unless somebody waits
	status  view.Status
	view    view.View // zero unless this process is a member
	self    view.Member
	leaving bool
	stopped error // why the stack has stopped, or nil
	out     outbox
	in      inbox
	// Only a Replica sets these two.
	stepping   bool    // the machine is taking or restoring a snapshot
	restoredAs view.ID // the incarnation for which the machine has the group's state

	// These belong to the stack's goroutine.
	sending sending
	pacing  pacing
}

// await waits, with the lock held, until ok is true. It fails if ctx ends or the
// stack has stopped first.
func (e *endpoint) await(ctx context.Context, ok func() bool) error {
	for !ok() {
		if e.stopped != nil {
			return e.stopped
		}
		if ctx.Err() != nil {
			return outcome.Cause(ctx)
		}
		if e.changed == nil {
			e.changed = make(chan struct{})
		}
		changed := e.changed
		e.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
		}
		e.mu.Lock()
	}
	return nil
}

// wake makes every caller of await test its condition again. The lock must be held.
func (e *endpoint) wake() {
	if e.changed != nil {
		close(e.changed)
		e.changed = nil
	}
}

// change runs fn under the lock, and wakes those who wait.
func (e *endpoint) change(fn func()) {
	e.mu.Lock()
	defer e.mu.Unlock()
	fn()
	e.wake()
}

// schedule makes the stack run a task, from another goroutine. The lock must not be held. Callers
// use it only at a change, such as a queue that is no longer empty, so the port always has room.
func (e *endpoint) schedule(task *stack.Task) {
	_ = e.port.Post(context.Background(), task.Schedule) // if the stack has stopped, onStop answers everyone
}

// attach subscribes to the events that a Group and a Replica treat alike. When the process is
// excluded, it calls excluded with the lock held.
func (e *endpoint) attach(p *stack.Port, excluded func()) {
	e.port = p
	e.attachSending(p)
	e.attachPacing(p)
	stack.OnUp(p, e.onStatus)
	stack.OnUp(p, func(view.Excluded) { e.onExcluded(excluded) })
	stack.OnDown(p, e.onShutdown)
	p.OnStop(e.onStop)
}

func (e *endpoint) onStatus(s view.Status) {
	e.change(func() { e.status = s })
	e.sending.task.Schedule()
}

func (e *endpoint) onExcluded(excluded func()) {
	e.change(func() {
		excluded()
		e.publish()
		e.view = view.View{}
		e.status.State = view.Joining
		e.out.endIncarnation(errExcluded, e.leaving)
	})
	e.pacing.holding = false
	e.pacing.caughtUp = nil
	e.pacing.task.Schedule()
}

func (e *endpoint) onShutdown(stack.Shutdown) {
	e.change(func() { e.leaving = true })
	e.sending.shutdownHeld = true
	e.sending.task.Schedule()
	e.pacing.task.Schedule()
}

func (e *endpoint) onStop() {
	e.change(func() {
		e.publish()
		e.stopped = e.port.Err()
		e.view = view.View{}
		e.out.endIncarnation(e.stopped, e.leaving)
	})
}

// install records a view. The lock must be held.
func (e *endpoint) install(i view.Installed) {
	e.self = i.Self
	if i.View.IsMember(i.Self.ID) {
		e.view = i.View
	}
}

// start puts top on the layers, and waits until the process serves.
func (e *endpoint) start(ctx context.Context, layers []stack.Layer, top stack.Layer) (err error) {
	e.panel = control.New()
	e.stack, err = stack.New(append(slices.Clip(layers), e.panel, top)...)
	if err != nil {
		return err
	}
	if err := checkBypass(layers); err != nil {
		return err
	}
	if err := e.stack.Start(); err != nil {
		return err
	}
	e.mu.Lock()
	err = e.await(ctx, func() bool { return e.status.State == view.Serving })
	reason := cmp.Or(e.status.Reason, "it has only just started")
	e.mu.Unlock()
	if err == nil {
		return nil
	}
	if failure := e.stack.Close(); failure != nil {
		return failure
	}
	return fmt.Errorf("not joined (%w): %s", err, reason)
}

// checkBypass refuses a layer that works on casts and stands above an order layer. The program's
// messages are broadcasts there, and would bypass it.
func checkBypass(all []stack.Layer) error {
	orderLayer := ""
	for _, l := range all {
		d, ok := l.(stack.Declarer)
		if !ok {
			continue
		}
		spec := d.Spec()
		if orderLayer != "" && slices.Contains(spec.Needs, layers.ViewSynchrony) {
			return fmt.Errorf("%s works on casts, and would see no message above %s; "+
				"move it below, or have it work on totalorder.Broadcast", spec.Name, orderLayer)
		}
		if slices.Contains(spec.Provides, totalorder.Order) {
			orderLayer = spec.Name
		}
	}
	return nil
}

// Force makes the group go on with the members in reach, when its majority is lost for good.
// Whatever only the other members held is lost. If they still run, there will be two groups.
func (e *endpoint) Force(ctx context.Context) error { return e.panel.Force(ctx) }

// Forget retires the named member of a [Durable] group, which otherwise keeps its vote
// after it has left. It needs a majority, so forget one before the next one leaves.
func (e *endpoint) Forget(ctx context.Context, name string) error { return e.panel.Forget(ctx, name) }

// Self returns this process as a member. Its ID changes if it is excluded and rejoins.
func (e *endpoint) Self() view.Member {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.self
}

// View returns the latest view, which may be ahead of what the program has received.
// It is zero while the process is not a member.
func (e *endpoint) View() view.View {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.view
}

// Report returns what the layers measure.
func (e *endpoint) Report(ctx context.Context) (stack.Report, error) { return e.stack.Report(ctx) }

// leave shuts the stack down. It also fails if that has given up any broadcasts.
func (e *endpoint) leave(ctx context.Context) error {
	err := e.stack.Shutdown(ctx)
	e.mu.Lock()
	defer e.mu.Unlock()
	return cmp.Or(err, e.out.givenUp)
}

// Close stops the process at once, which to the others is a crash. It returns the
// failure that had stopped it before, if any.
func (e *endpoint) Close() error { return e.stack.Close() }
