package control

import (
	"context"
	"errors"

	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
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

// ask runs send as a handler, and waits for the answer.
func (r *request[T]) ask(ctx context.Context, p *stack.Port, send func() error) (result T, err error) {
	if p == nil {
		return result, errDetached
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
		return result, err
	}
	select {
	case result = <-answer:
	case err = <-refusal:
	case <-ctx.Done():
		err = ctx.Err()
	case <-p.Stopping():
		err = p.Err()
	}
	return result, err
}

// Force has the group go on with the members in reach; [view.Force] says what
// that may cost. If ctx ends first, it may still take effect.
func (c *Panel) Force(ctx context.Context) error {
	refusal, err := c.forcing.ask(ctx, c.port, func() error { stack.Down(c.port, view.Force{}); return nil })
	return errors.Join(err, refusal)
}

// Forget retires the named server from a group that keeps its state on disk. If
// ctx ends first, or the error wraps [view.ErrUndecided], it may still take effect.
func (c *Panel) Forget(ctx context.Context, name string) error {
	refusal, err := c.forgetting.ask(ctx, c.port, func() error { stack.Down(c.port, view.Forget{Name: name}); return nil })
	return errors.Join(err, refusal)
}
