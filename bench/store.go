//go:build linux

package main

import (
	"fmt"
	"os/exec"
	"time"
)

// A store is a running group of three servers. Member 0 was its first leader.
type store interface {
	// writer connects to one member. Each call of write sends depth writes together, each
	// to a random one of so many keys.
	writer(member, keys, depth int) (write func() error, err error)
	// state returns what a member holds.
	state(member int) (state, error)
	process(member int) *exec.Cmd
}

type state struct {
	writes int
	digest string
}

// agreed waits until the members hold the same, and returns how many writes that is.
func (p *processes) agreed(s store, members ...int) (writes int, err error) {
	err = p.await(func() error {
		var first state
		for i, member := range members {
			got, err := s.state(member)
			switch {
			case err != nil:
				return err
			case i == 0:
				first, writes = got, got.writes
			case got != first:
				return fmt.Errorf("one member holds %+v, and another %+v", first, got)
			}
		}
		return nil
	})
	return writes, err
}

// A contender is a kind of store.
type contender struct {
	name, program string
	start         func(*processes) (store, error)
}

func (c contender) entry(trial string, rounds int, run func(*processes, store, noter) error) entry {
	return entry{trial, c.name, []string{c.program}, rounds, func(p *processes, note noter) error {
		s, err := c.start(p)
		if err != nil {
			return err
		}
		return run(p, s, note)
	}}
}

func etcdContender(retryAfter time.Duration) contender {
	return contender{"etcd", "etcd", func(p *processes) (store, error) { return startEtcd(p, retryAfter) }}
}

func regserverContender(name string, durable bool, flags ...string) contender {
	start := func(p *processes) (store, error) { return startCluster(p, "regserver", durable, flags...) }
	return contender{name, "regserver", start}
}
