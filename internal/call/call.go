// Package call has the code that the applications' calls share. A caller's goroutine hands work to
// the stack's goroutine. The caller may give up at any moment, and must then learn whether the
// work can still take effect.
package call

import (
	"cmp"
	"context"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/pilha-go/pilha/internal/outcome"
	"github.com/pilha-go/pilha/stack"
)

// The states of a call, in the order in which it passes through them. It may skip sent.
const (
	waiting = iota // nothing has left this process
	sent           // the call's writes may have left
	ended          // the outcome is decided
)

// A Race is the state of one call. The caller and the stack race to end it, and the winner
// decides what the caller is told.
type Race struct {
	state atomic.Int32
	done  chan struct{}
}

// Begin must be called before any other method.
func (r *Race) Begin() { r.done = make(chan struct{}) }

// Send marks the call as sent, and reports whether the stack may send its writes. The stack must
// not once the call has ended, since the caller may have been told that they never take effect.
func (r *Race) Send() bool {
	if r.state.CompareAndSwap(waiting, sent) {
		return true
	}
	return r.state.Load() == sent
}

// Waiting reports whether the call has neither been sent nor ended.
func (r *Race) Waiting() bool { return r.state.Load() == waiting }

// Ended reports whether the caller or the stack has ended the call.
func (r *Race) Ended() bool { return r.state.Load() == ended }

// End ends the call and runs settle, unless the call has already ended. What settle writes may be
// read once Wait has returned.
func (r *Race) End(settle func(wasSent bool)) {
	previous := r.state.Swap(ended)
	if previous == ended {
		return
	}
	settle(previous == sent)
	close(r.done)
}

// Done is closed once the call has been settled.
func (r *Race) Done() <-chan struct{} { return r.done }

// Wait returns once the call has been settled. If ctx ends or the stack stops first, it runs
// giveUp, which must call End. The port may be nil for a call that has ended.
func (r *Race) Wait(ctx context.Context, p *stack.Port, giveUp func(cause error)) {
	if !r.Ended() {
		select {
		case <-r.done:
		case <-ctx.Done():
			giveUp(outcome.Cause(ctx))
		case <-p.Stopping():
			giveUp(cmp.Or(outcome.Cause(ctx), p.Err()))
		}
	}
	<-r.done
}

// AwaitRoom takes weight from room, unless ctx ends or the stack stops first.
func AwaitRoom(ctx context.Context, p *stack.Port, room *semaphore.Weighted, weight int64) error {
	untilStopped, stop := context.WithCancel(ctx)
	defer stop()
	go func() {
		select {
		case <-p.Stopping():
			stop()
		case <-untilStopped.Done():
		}
	}()
	if err := room.Acquire(untilStopped, weight); err != nil {
		return cmp.Or(outcome.Cause(ctx), p.Err())
	}
	return nil
}
