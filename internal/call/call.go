// Package call has what the applications' calls share: a caller's goroutine hands work to the
// stack's, and may give up at any moment, but must learn whether the work can still take effect.
package call

import (
	"cmp"
	"context"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/pilha-go/pilha/internal/outcome"
	"github.com/pilha-go/pilha/stack"
)

const (
	waiting = iota // nothing has left this process
	sent
	ended
)

// A Race is the state of one call. The caller and the stack race to end it, and the winner
// decides what the caller is told.
type Race struct {
	state atomic.Int32
	done  chan struct{}
}

// Begin comes before any other method.
func (r *Race) Begin() { r.done = make(chan struct{}) }

// Send reports whether the stack may send the call's writes, which it must not once the call
// has ended: the caller may have been told that they never take effect.
func (r *Race) Send() bool { return r.state.CompareAndSwap(waiting, sent) || r.state.Load() == sent }

// Waiting reports whether the call has neither been sent nor ended.
func (r *Race) Waiting() bool { return r.state.Load() == waiting }

// Ended reports whether somebody has won.
func (r *Race) Ended() bool { return r.state.Load() == ended }

// End runs settle, unless the call has ended. What that writes may be read after Wait.
func (r *Race) End(settle func(wasSent bool)) {
	if was := r.state.Swap(ended); was != ended {
		settle(was == sent)
		close(r.done)
	}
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
	either, stop := context.WithCancel(ctx)
	defer stop()
	go func() {
		select {
		case <-p.Stopping():
			stop()
		case <-either.Done():
		}
	}()
	if room.Acquire(either, weight) != nil {
		return cmp.Or(outcome.Cause(ctx), p.Err())
	}
	return nil
}
