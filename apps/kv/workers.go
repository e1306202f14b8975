package kv

import (
	"cmp"
	"context"
	"sync"
)

// workers are the goroutines of a [Client].
type workers struct {
	ctx    context.Context // ends when they are to stop
	cancel context.CancelFunc
	mu     sync.Mutex // keeps spawn from starting one once stop has begun to wait
	group  sync.WaitGroup
}

func newWorkers() *workers {
	ctx, cancel := context.WithCancel(context.Background())
	return &workers{ctx: ctx, cancel: cancel}
}

func (w *workers) isStopping() bool { return w.ctx.Err() != nil }

// spawn starts fn, unless the workers are stopping, and reports whether it has.
func (w *workers) spawn(fn func()) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.isStopping() {
		return false
	}
	w.group.Go(fn)
	return true
}

// stop tells the workers to stop, and waits until they have.
func (w *workers) stop() {
	w.mu.Lock()
	w.cancel()
	w.mu.Unlock()
	w.group.Wait()
}

// A firstError keeps the first of the errors that several goroutines report.
type firstError struct {
	mu  sync.Mutex
	err error
}

func (f *firstError) report(err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.err = cmp.Or(f.err, err)
}

// take returns the first error since the last take.
func (f *firstError) take() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	err := f.err
	f.err = nil
	return err
}

// notify wakes the reader of a channel that has a buffer of one, and never blocks.
func notify(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
