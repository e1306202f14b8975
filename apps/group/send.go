package group

import (
	"context"
	"fmt"

	"github.com/pilha-go/pilha/internal/outcome"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// maxOutbox is how many bytes of broadcasts may wait for the stack before their sender waits too.
const maxOutbox = 1 << 20

// sending is the state of the task that empties the outbox. It belongs to the stack's goroutine.
type sending struct {
	task         *stack.Task
	spare        []outgoing // an empty slice for the next batch
	ordered      bool       // the stack has total order
	congested    bool
	shutdownHeld bool // a Shutdown waits until every broadcast is delivered
}

func (e *endpoint) attachSending(p *stack.Port) {
	e.out.incarnation = &incarnation{}
	e.sending.task = p.NewTask(e.send)
	e.sending.ordered = p.Has(totalorder.Order)
	stack.OnUp(p, func(c layers.Congestion) {
		e.sending.congested = c.Full
		e.sending.task.Schedule()
	})
}

// An unknownError is an ErrUnknown with its cause.
type unknownError struct{ cause error }

func unknown(cause error) error { return &unknownError{cause} }

func (u *unknownError) Error() string {
	return fmt.Sprintf("%v: it was sent, and may or may not be delivered: %v", ErrUnknown, u.cause)
}

func (u *unknownError) Unwrap() []error { return []error{ErrUnknown, u.cause} }

// admit waits until the process serves and hasRoom is true, or returns why a message of that size
// cannot be sent. The lock must be held.
func (e *endpoint) admit(ctx context.Context, size int, hasRoom func() bool) error {
	if size > e.maxMessage {
		return fmt.Errorf("%w: a message has at most %d bytes, not %d; Config.MaxMessage sets that bound",
			ErrLimit, e.maxMessage, size)
	}
	if ctx.Err() != nil {
		return fmt.Errorf("%w: not sent: %w", ErrUnavailable, outcome.Cause(ctx))
	}
	err := e.await(ctx, func() bool {
		if e.stopped != nil {
			return false // await then returns that error
		}
		return e.refusesMessages() || e.status.State == view.Serving && hasRoom()
	})
	switch {
	case err != nil && e.stopped == nil && e.status.Reason != "":
		return fmt.Errorf("%w: not sent (%w): %s", ErrUnavailable, err, e.status.Reason)
	case err != nil:
		return fmt.Errorf("%w: not sent: %w", ErrUnavailable, err)
	case e.leaving:
		return fmt.Errorf("%w: %w", ErrUnavailable, errLeaving)
	case e.refusesMessages():
		return fmt.Errorf("%w: %s", ErrUnavailable, e.status.Reason)
	}
	return nil
}

// admitsAtOnce reports whether admit would succeed without a wait, given room. It is the quick way for
// the usual case. The lock must be held.
func (e *endpoint) admitsAtOnce(ctx context.Context, size int) bool {
	serves := e.status.State == view.Serving && !e.leaving && e.stopped == nil
	return serves && size <= e.maxMessage && ctx.Err() == nil
}

// refusesMessages reports whether a sender gets an error at once. The lock must be held.
func (e *endpoint) refusesMessages() bool {
	return e.leaving || e.status.State == view.Minority || e.status.State == view.Blocked
}

// hasRoomForBroadcast reports whether the outbox is below its usual bound. The lock must be held.
func (e *endpoint) hasRoomForBroadcast() bool { return e.out.cost < maxOutbox }

// send passes the messages in the outbox down the stack. A member that holds the other senders back
// broadcasts nothing either, since it would have to receive that too.
func (e *endpoint) send() {
	mayBroadcast := !e.sending.congested && !e.pacing.holding
	batch := e.sending.spare

	e.mu.Lock()
	if mayBroadcast && e.out.cost > 0 {
		batch = e.out.takeBroadcasts(batch)
		e.wake()
	}
	hasMore := mayBroadcast && e.out.cost > 0
	e.owner.beforeSending()
	batch = e.out.takeDirect(batch)
	mayShutDown := e.out.allDelivered() || e.status.State != view.Serving
	e.mu.Unlock()

	if hasMore {
		e.sending.task.Schedule()
	}
	for i := range batch {
		e.sendDown(&batch[i])
	}
	clear(batch)
	e.sending.spare = batch[:0]
	if e.sending.shutdownHeld && mayShutDown {
		e.sending.shutdownHeld = false
		stack.Down(e.port, stack.Shutdown{})
	}
}

func (e *endpoint) sendDown(m *outgoing) {
	msg := stack.NewMessage(m.data)
	if hasNumber(m.kind) {
		msg.Push(m.number)
	}
	msg.Push(m.kind)
	switch {
	case m.to != 0:
		stack.Down(e.port, layers.Send{To: m.to, Msg: msg})
	case e.sending.ordered:
		stack.Down(e.port, totalorder.Broadcast{Msg: msg})
	default:
		stack.Down(e.port, layers.Cast{Msg: msg})
	}
}
