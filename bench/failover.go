//go:build linux

package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"syscall"
	"time"
)

var (
	gapAfterKill  = figure{"Gap after kill -9 of the leader", "ms"}
	gapAfterPause = figure{"Gap after SIGSTOP of the leader", "ms"}
)

func failoverEntries() (entries []entry) {
	contenders := []contender{
		regserverContender(pilha, false),
		regserverContender(pilhaOnDisk, true),
		etcdContender(50 * time.Millisecond),
	}
	for _, c := range contenders {
		entries = append(entries, c.entry("failover/kill", 0, failover(gapAfterKill, syscall.SIGKILL)))
	}
	for _, c := range contenders {
		entries = append(entries, c.entry("failover/pause", 0, failover(gapAfterPause, syscall.SIGSTOP)))
	}
	return entries
}

// failover measures the longest wait of a client that writes one at a time at a follower.
func failover(f figure, signal syscall.Signal) func(*processes, store, noter) error {
	return func(p *processes, s store, note noter) error {
		var l load
		l.add(s.writer(1+rand.IntN(2), fewKeys, 1))
		time.Sleep(time.Second + rand.N(time.Second)) // at any phase of the systems' timers
		err := s.process(0).Process.Signal(signal)
		enough := l.calls.Load() + 100
		if err == nil {
			err = p.await(func() error {
				if l.calls.Load() < enough {
					return errors.New("writes have not resumed")
				}
				return nil
			})
		}
		times, failure := l.stop()
		if err := errors.Join(failure, err); err != nil {
			return err
		}
		note(f, milliseconds(times[len(times)-1]))
		writes, err := p.agreed(s, 1, 2)
		if err == nil && writes < len(times) {
			err = fmt.Errorf("%d writes were acknowledged, and only %d are left", len(times), writes)
		}
		return err
	}
}
