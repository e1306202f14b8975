package group

import (
	"cmp"
	"context"
	"errors"
	"sync"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/internal/outcome"
	"github.com/pilha-go/pilha/internal/timeouts"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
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
	owner owner

	maxMessage int
	label      *nameLabel // nil unless the stack is a ready-made one

	mu      sync.Mutex
	changed chan struct{} // nil unless somebody waits
	status  view.Status
	view    view.View // zero unless this process is a member
	self    view.Member
	leaving bool
	stopped error // why the stack has stopped, or nil
	out     outbox
	in      inbox
	holding bool // a copy of pacing.holding
	lead    leadership
	// timeouts are the default ones until the stack's first turn.
	timeouts timeouts.Timeouts
	// Only a Replica sets these two.
	stepping   bool    // the machine is taking or restoring a snapshot
	restoredAs view.ID // the incarnation for which the machine has the group's state

	// These belong to the stack's goroutine.
	sending sending
	pacing  pacing
}

// An owner is the Group or the Replica of an endpoint. The endpoint calls these methods on the
// stack's goroutine, with the lock held.
type owner interface {
	// statusChanged is called when the status has changed.
	statusChanged()
	// incarnationEnded is called when the process has been excluded, or has stopped.
	incarnationEnded(cause error)
	// beforeSending is called before the direct messages are taken from the outbox.
	beforeSending()
	// beforePacing is called when the inbox has changed. It returns by how many bytes the inbox may
	// pass its usual bounds for now, and whether beforeSending may have something to do.
	beforePacing() (reserve int, hasMessages bool)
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

// scheduleUnderLock is schedule for a caller that holds the lock. It costs a goroutine, so it is for rare events.
func (e *endpoint) scheduleUnderLock(task *stack.Task) { go e.schedule(task) }

// attach subscribes to the events that a Group and a Replica treat alike.
func (e *endpoint) attach(p *stack.Port, o owner) {
	e.port = p
	e.owner = o
	e.attachSending(p)
	e.attachPacing(p)
	stack.OnUp(p, e.onStatus)
	stack.OnUp(p, e.onBound)
	stack.OnUp(p, e.onExcluded)
	stack.OnDown(p, e.onShutdown)
	p.OnStop(e.onStop)
}

func (e *endpoint) onBound(b layers.Bound) {
	t := timeouts.From(b.SuspectAfter)
	e.change(func() { e.timeouts = t })
	e.pacing.watchdog.period = t.Shrink(renewEvery)
}

func (e *endpoint) onStatus(s view.Status) {
	e.label.set(s.Name)
	e.change(func() {
		e.status = s
		e.reviewLead()
		e.owner.statusChanged()
	})
	e.sending.task.Schedule()
}

func (e *endpoint) onExcluded(view.Excluded) {
	e.change(func() {
		e.owner.incarnationEnded(errExcluded)
		e.publish()
		e.view = view.View{}
		e.status.State = view.Joining
		e.out.endIncarnation(errExcluded, e.leaving)
		e.reviewLead()
	})
	e.setHolding(false)
	e.pacing.caughtUp = nil
	e.pacing.task.Schedule()
}

func (e *endpoint) onShutdown(stack.Shutdown) {
	e.change(func() {
		e.leaving = true
		e.reviewLead()
	})
	e.sending.shutdownHeld = true
	e.sending.task.Schedule()
	e.pacing.task.Schedule()
}

func (e *endpoint) onStop() {
	e.change(func() {
		e.publish()
		e.stopped = e.port.Err()
		e.view = view.View{}
		e.owner.incarnationEnded(e.stopped)
		e.out.endIncarnation(e.stopped, e.leaving)
		e.reviewLead()
	})
}

// install records a view. The lock must be held.
func (e *endpoint) install(i view.Installed) {
	e.self = i.Self
	if i.View.IsMember(i.Self.ID) {
		e.view = i.View
	}
	e.reviewLead()
}

// hasLevel reports whether the group is at a feature level. A membership layer from another module
// has no levels, and no members of an earlier release either. The lock must be held.
//
//nolint:unparam // The features that it is asked about came with the same level.
func (e *endpoint) hasLevel(needed int) bool { return e.view.Level == 0 || e.view.Level >= needed }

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

// Status returns this process's state, its view and, if it is not serving, the reason. It never waits.
func (e *endpoint) Status() control.Status { return e.panel.Status() }

// Views returns the latest few views, oldest first.
func (e *endpoint) Views() []control.Change { return e.panel.Views() }

// Done is closed once the process has stopped, for whatever reason. An exclusion does not stop it.
func (e *endpoint) Done() <-chan struct{} { return e.stack.Done() }

// Err returns the failure that has stopped the process. It is nil while the process runs, and after
// Leave or Close has stopped it.
func (e *endpoint) Err() error { return e.stack.Err() }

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
