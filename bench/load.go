//go:build linux

package main

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// A load is clients that each wait for their writes before they send more.
type load struct {
	clients sync.WaitGroup
	stopped atomic.Bool
	calls   atomic.Int64

	mu    sync.Mutex
	times []time.Duration
	err   error
}

// add starts a client, given what a store's writer returns.
func (l *load) add(write func() error, err error) {
	l.clients.Go(func() {
		var times []time.Duration
		for err == nil && !l.stopped.Load() {
			began := time.Now()
			err = write()
			times = append(times, time.Since(began))
			l.calls.Add(1)
		}
		l.mu.Lock()
		defer l.mu.Unlock()
		l.times = append(l.times, times...)
		l.err = cmp.Or(l.err, err)
	})
}

// stop returns how long each call took, shortest first.
func (l *load) stop() ([]time.Duration, error) {
	l.stopped.Store(true)
	l.clients.Wait()
	slices.Sort(l.times)
	return l.times, l.err
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1000 }
