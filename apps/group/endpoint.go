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

// An endpoint is where a program's goroutines meet the stack. It is the part that
// a Group and a Replica have in common.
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
	stopped error

	outbox
	inbox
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

// wake has all who wait look again. The lock is held.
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

// attach subscribes to what both kinds of endpoint treat alike. Excluded runs under
// the lock.
func (e *endpoint) attach(p *stack.Port, excluded func()) {
	e.port = p
	e.attachOutbox(p)
	e.attachInbox(p)
	stack.OnUp(p, func(s view.Status) {
		e.change(func() { e.status = s })
		e.sender.Schedule()
	})
	stack.OnUp(p, func(view.Excluded) {
		e.change(func() {
			excluded()
			e.publish()
			e.view, e.status.State = view.View{}, view.Joining
			e.endLife(errExcluded)
		})
		e.holding, e.caughtUp = false, nil
		e.pacer.Schedule()
	})
	stack.OnDown(p, func(stack.Shutdown) {
		e.change(func() { e.leaving = true })
		e.shuttingDown = true
		e.sender.Schedule()
		e.pacer.Schedule()
	})
	p.OnStop(func() {
		e.change(func() {
			e.publish()
			e.stopped, e.view = p.Err(), view.View{}
			e.endLife(e.stopped)
		})
	})
}

// install follows a view. The lock is held.
func (e *endpoint) install(i view.Installed) {
	if e.self = i.Self; i.View.IsMember(i.Self.ID) {
		e.view = i.View
	}
}

// start puts top on the layers, and waits until the process serves.
func (e *endpoint) start(ctx context.Context, layers []stack.Layer, top stack.Layer) (err error) {
	e.panel = control.New()
	if e.stack, err = stack.New(append(slices.Clip(layers), e.panel, top)...); err != nil {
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

// checkBypass refuses a layer that expects casts where only broadcasts pass.
func checkBypass(all []stack.Layer) error {
	order := ""
	for _, l := range all {
		d, ok := l.(stack.Declarer)
		switch {
		case !ok:
		case order != "" && slices.Contains(d.Spec().Needs, layers.ViewSynchrony):
			return fmt.Errorf("%s works on casts, and would see no message above %s; move it below, or have it work on totalorder.Broadcast", d.Spec().Name, order)
		case slices.Contains(d.Spec().Provides, totalorder.Order):
			order = d.Spec().Name
		}
	}
	return nil
}

// Force has the group go on with the members in reach, when its majority is lost for
// good. What only the others held is lost, and if they still run there will be two groups.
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

// leave shuts the stack down, and reports broadcasts that this has given up.
func (e *endpoint) leave(ctx context.Context) error {
	err := e.stack.Shutdown(ctx)
	e.mu.Lock()
	defer e.mu.Unlock()
	return cmp.Or(err, e.givenUp)
}

// Close stops the process at once, which to the others is a crash. It returns the
// failure that had stopped it before, if any.
func (e *endpoint) Close() error { return e.stack.Close() }
