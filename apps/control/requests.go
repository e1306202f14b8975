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
	// ErrUnknown means that it may yet take effect.
	ErrUnknown = outcome.ErrUnknown
)

// A request is one kind of event that the layers below answer, one at a time. It
// belongs to the stack's goroutine.
type request[T any] struct {
	waiting chan<- T        // nil unless one is under way
	gone    <-chan struct{} // closed once its caller has stopped waiting
}

// answer reports whether a caller has taken the result. It waits only for one who
// is about to receive it or to give up.
func (r *request[T]) answer(result T) bool {
	waiting := r.waiting
	if r.waiting = nil; waiting == nil {
		return false
	}
	select {
	case waiting <- result:
		return true
	case <-r.gone:
		return false
	}
}

// ask runs send as a handler, and waits for the answer. If none comes, the error wraps late.
func (r *request[T]) ask(ctx context.Context, p *stack.Port, late error, send func() error) (result T, err error) {
	if p == nil {
		return result, fmt.Errorf("%w: %w", ErrUnavailable, errDetached)
	}
	answer, refusal, gone := make(chan T), make(chan error, 1), make(chan struct{})
	defer close(gone)
	err = p.Post(ctx, func() {
		if r.waiting != nil {
			refusal <- errors.New("such a request is already under way")
		} else if err := send(); err != nil {
			refusal <- err
		} else {
			r.waiting, r.gone = answer, gone
		}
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

// Force has the group go on with the members in reach; [view.Force] says what
// that may cost.
func (c *Panel) Force(ctx context.Context) error {
	return operate(ctx, c.port, &c.forcing, view.Force{})
}

// ForceAnyway is [Panel.Force] that goes ahead even where that fails with [view.ErrNotLost].
func (c *Panel) ForceAnyway(ctx context.Context) error {
	return operate(ctx, c.port, &c.forcing, view.Force{Anyway: true})
}

// Forget retires the named server from a group that keeps its state on disk, or has no views.
func (c *Panel) Forget(ctx context.Context, name string) error {
	return operate(ctx, c.port, &c.forgetting, view.Forget{Name: name})
}

// operate sends an operator's request down, and gives its answer a code.
func operate[E view.Force | view.Forget](ctx context.Context, p *stack.Port, r *request[error], e E) error {
	refusal, err := r.ask(ctx, p, ErrUnknown, func() error { stack.Down(p, e); return nil })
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
