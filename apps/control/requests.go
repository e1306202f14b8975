package control

import (
	"context"
	"errors"
	"fmt"

	"github.com/pilha-go/pilha/internal/outcome"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// Every error of [Panel.Force], [Panel.Forget] and [Panel.Snapshot] wraps one of these, and starts
// with its text.
var (
	// ErrRange means that the group has no server of that name.
	ErrRange = outcome.ErrRange
	// ErrUnavailable means that the request has had no effect, and never will.
	ErrUnavailable = outcome.ErrUnavailable
	// ErrUnknown means that the request may yet take effect.
	ErrUnknown = outcome.ErrUnknown
)

// A request tracks one kind of event that the layers below answer. At most one of each kind is
// under way. A request belongs to the stack's goroutine.
type request[T any] struct {
	waiting chan<- T        // takes the answer; nil unless the request is under way
	gone    <-chan struct{} // closed once the caller has stopped waiting
}

// answer hands a result to the caller, and reports whether the caller has taken it. It blocks only
// briefly, since the caller is either about to receive the result or about to give up.
func (r *request[T]) answer(result T) bool {
	waiting := r.waiting
	if waiting == nil {
		return false
	}
	r.waiting = nil
	select {
	case waiting <- result:
		return true
	case <-r.gone:
		return false
	}
}

// ask runs send on the stack's goroutine, and waits for the answer. If no answer comes in time, the
// error wraps late.
func (r *request[T]) ask(ctx context.Context, p *stack.Port, late error, send func() error) (result T, err error) {
	if p == nil {
		return result, fmt.Errorf("%w: %w", ErrUnavailable, errDetached)
	}
	answer := make(chan T)
	refusal := make(chan error, 1)
	gone := make(chan struct{})
	defer close(gone)
	err = p.Post(ctx, func() {
		if r.waiting != nil {
			refusal <- errors.New("such a request is already under way")
			return
		}
		if err := send(); err != nil {
			refusal <- err
			return
		}
		r.waiting = answer
		r.gone = gone
	})
	if err != nil {
		return result, fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	select {
	case result = <-answer:
		return result, nil
	case err = <-refusal:
		return result, fmt.Errorf("%w: %w", ErrUnavailable, err)
	case <-ctx.Done():
		err = outcome.Cause(ctx)
	case <-p.Stopping():
		err = p.Err()
	}
	return result, fmt.Errorf("%w: the request has not finished (%w)", late, err)
}

// Force makes the group go on with the members in reach. [view.Force] says what
// that may cost.
func (c *Panel) Force(ctx context.Context) error {
	return operate(ctx, c.port, &c.forcing, view.Force{})
}

// ForceAnyway is like [Panel.Force], but goes ahead even where Force fails with [view.ErrNotLost].
func (c *Panel) ForceAnyway(ctx context.Context) error {
	return operate(ctx, c.port, &c.forcing, view.Force{Anyway: true})
}

// Forget retires the named server from a group that keeps its state on disk, or has no views.
func (c *Panel) Forget(ctx context.Context, name string) error {
	return operate(ctx, c.port, &c.forgetting, view.Forget{Name: name})
}

// operate sends an operator's request down, and wraps a refusal in one of this package's errors.
func operate[E view.Force | view.Forget](ctx context.Context, p *stack.Port, r *request[error], e E) error {
	refusal, err := r.ask(ctx, p, ErrUnknown, func() error {
		stack.Down(p, e)
		return nil
	})
	switch {
	case refusal == nil:
		return err
	case errors.Is(refusal, view.ErrNoSuchServer):
		return fmt.Errorf("%w: %w", ErrRange, refusal)
	case errors.Is(refusal, view.ErrUndecided):
		return fmt.Errorf("%w: %w", ErrUnknown, refusal)
	}
	return fmt.Errorf("%w: %w", ErrUnavailable, refusal)
}
