package group

import (
	"context"

	"github.com/pilha-go/pilha/internal/outcome"
)

// A call is a command or a read that waits for its place in the order.
type call interface {
	fail(error)
}

// A Call is a command under way.
type Call[R any] struct {
	done   chan struct{}
	result R
	err    error

	read *read // set if the call is a barrier
}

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
