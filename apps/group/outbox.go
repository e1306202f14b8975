package group

import (
	"context"
	"encoding/binary"
	"fmt"

	"github.com/pilha-go/pilha/internal/outcome"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

const (
	// maxStaged is how many bytes may wait for the stack before a sender waits too.
	maxStaged = 1 << 20
	// overhead is what a message counts against a bound, beside its bytes.
	overhead = 64
)

type outgoing struct {
	to   view.ID // zero for the whole group
	kind uint64
	data []byte
}

// A life is one incarnation's broadcasts.
type life struct {
	sent, delivered uint64
	ended           error
	calls           queue.Queue[call] // a Replica's, one for each that is not yet delivered
}

type outbox struct {
	// Under the lock.
	life       *life
	staged     []outgoing
	stagedCost int
	whispers   []outgoing // direct messages, which only their own windows hold up
	givenUp    error      // for broadcasts that were under way when the process left
	slab       slab       // holds the pack that is being filled

	// These belong to the stack's goroutine.
	sender       *stack.Task
	spare        []outgoing
	ordered      bool
	congested    bool
	shuttingDown bool
}

func (e *endpoint) attachOutbox(p *stack.Port) {
	e.life, e.sender, e.ordered = &life{}, p.NewTask(e.send), p.Has(totalorder.Order)
	stack.OnUp(p, func(c layers.Congestion) {
		e.congested = c.Full
		e.sender.Schedule()
	})
}

// endLife gives up all that has not been delivered. The lock is held.
func (e *endpoint) endLife(cause error) {
	e.life.ended = unknown(cause)
	if e.leaving && e.life.delivered < e.life.sent {
		e.givenUp = e.life.ended
	}
	for e.life.calls.Len() > 0 {
		e.life.calls.Pop().fail(e.life.ended)
	}
	e.life, e.staged, e.stagedCost, e.whispers, e.slab = &life{}, nil, 0, nil, nil
}

// undecided is an ErrUnknown with its cause.
type undecided struct{ cause error }

func unknown(cause error) error { return &undecided{cause} }

func (u *undecided) Error() string {
	return fmt.Sprintf("%v: it was sent, and may or may not be delivered: %v", ErrUnknown, u.cause)
}

func (u *undecided) Unwrap() []error { return []error{ErrUnknown, u.cause} }

// admit waits, with the lock held, until a message of that size may be staged.
// Room says when there is room for it, and is nil for a broadcast.
func (e *endpoint) admit(ctx context.Context, size int, room func() bool) error {
	if size > MaxMessage {
		return fmt.Errorf("%w: a message has at most %d bytes, not %d", ErrLimit, MaxMessage, size)
	}
	if ctx.Err() != nil {
		return fmt.Errorf("%w: not sent: %w", ErrUnavailable, outcome.Cause(ctx))
	}
	refused := func() bool { return e.leaving || e.status.State == view.Minority || e.status.State == view.Blocked }
	err := e.await(ctx, func() bool {
		return e.stopped == nil && (refused() || e.status.State == view.Serving && (room == nil && e.stagedCost < maxStaged || room != nil && room()))
	})
	switch {
	case err != nil && e.stopped == nil && e.status.Reason != "":
		return fmt.Errorf("%w: not sent (%w): %s", ErrUnavailable, err, e.status.Reason)
	case err != nil:
		return fmt.Errorf("%w: not sent: %w", ErrUnavailable, err)
	case e.leaving:
		return fmt.Errorf("%w: %w", ErrUnavailable, errLeaving)
	case refused():
		return fmt.Errorf("%w: %s", ErrUnavailable, e.status.Reason)
	}
	return nil
}

// stage copies a message for the stack. It reports whether the stack must be told,
// once the lock is released.
func (e *endpoint) stage(m outgoing) (first bool) {
	e.closePack()
	e.slab.reserve(len(m.data))
	e.slab = append(e.slab, m.data...)
	if m.data = e.slab.cut(); m.to != 0 {
		e.whispers = append(e.whispers, m)
		return len(e.whispers) == 1
	}
	e.staged = append(e.staged, m)
	return e.count(len(m.data) + overhead)
}

// pack is stage for a Group's broadcast.
func (e *endpoint) pack(data []byte) (first bool) {
	size := binary.MaxVarintLen32 + len(data)
	if !e.slab.fits(size) {
		e.closePack()
		e.slab.reserve(size)
	}
	e.slab = append(binary.AppendUvarint(e.slab, uint64(len(data))), data...)
	return e.count(size)
}

func (e *endpoint) closePack() {
	if len(e.slab) > 0 {
		e.staged, e.stagedCost = append(e.staged, outgoing{kind: kindPack, data: e.slab.cut()}), e.stagedCost+overhead
	}
}

// count adds a message for the whole group, and reports whether no other waits.
func (e *endpoint) count(cost int) bool {
	e.life.sent++
	e.stagedCost += cost
	return e.stagedCost == cost
}

// tell has the stack run a task. Callers do so only at a change, such as a queue
// that is no longer empty, so the layer's inbox has room.
func (e *endpoint) tell(needed bool, task *stack.Task) {
	if needed {
		_ = e.port.Post(context.Background(), task.Schedule) // if the stack has stopped, OnStop answers everyone
	}
}

// send passes on all that is staged. A member that holds the others back broadcasts
// nothing either, since it would have to receive that too.
func (e *endpoint) send() {
	e.mu.Lock()
	serving := e.status.State == view.Serving
	if !e.congested && !e.holding && e.stagedCost > 0 {
		e.closePack()
		e.staged, e.spare, e.stagedCost = e.spare, e.staged, 0
		e.wake()
	}
	e.spare, e.whispers = append(e.spare, e.whispers...), nil
	done := e.life.delivered == e.life.sent || !serving
	e.mu.Unlock()
	for _, m := range e.spare {
		msg := stack.NewMessage(m.data)
		switch msg.Push(m.kind); {
		case m.to != 0:
			stack.Down(e.port, layers.Send{To: m.to, Msg: msg})
		case e.ordered:
			stack.Down(e.port, totalorder.Broadcast{Msg: msg})
		default:
			stack.Down(e.port, layers.Cast{Msg: msg})
		}
	}
	clear(e.spare)
	if e.spare = e.spare[:0]; e.shuttingDown && done {
		e.shuttingDown = false
		stack.Down(e.port, stack.Shutdown{})
	}
}
