//go:build linux

package main

import (
	"fmt"
	"time"
)

// fewKeys is how many registers, or keys, are written to beside etcd.
const fewKeys = 1024

type workload struct {
	title          string
	clients, depth int
	members        []int // that the clients are spread over
}

var workloads = []workload{
	{"On disk, 10 clients with 100 in flight each", 10, 100, []int{0, 1, 2}},
	{"On disk, 1000 clients with one each", 1000, 1, []int{0, 1, 2}},
	{"On disk, one client at the leader", 1, 1, []int{0}},
	{"On disk, one client at a follower", 1, 1, []int{1}},
}

func durableEntries() (entries []entry) {
	contenders := []contender{
		regserverContender(pilha, true),
		regserverContender(pilhaBestEffort, true, "--mode", "besteffort"),
		etcdContender(0),
	}
	for _, c := range contenders {
		entries = append(entries, c.entry("disk", 3, func(p *processes, s store, note noter) error {
			for _, w := range workloads {
				if err := w.measure(p, s, note); err != nil {
					return err
				}
			}
			return nil
		}))
	}
	return entries
}

// measure also checks that all members have applied just the writes that were acknowledged.
func (w workload) measure(p *processes, s store, note noter) error {
	before, err := p.agreed(s, 0, 1, 2)
	writers := make([]func() error, w.clients)
	for i := 0; err == nil && i < w.clients; i++ {
		writers[i], err = s.writer(w.members[i%len(w.members)], fewKeys, w.depth)
	}
	if err != nil {
		return err
	}
	var l load
	began := time.Now()
	for _, write := range writers {
		l.add(write, nil)
	}
	time.Sleep(*duration)
	times, err := l.stop()
	if err != nil {
		return err
	}
	writes := len(times) * w.depth
	if w.clients > 1 {
		note(figure{w.title, "writes/s"}, float64(writes)/time.Since(began).Seconds())
	} else {
		note(figure{w.title + ", p50", "ms"}, milliseconds(times[len(times)/2]))
		note(figure{w.title + ", p99", "ms"}, milliseconds(times[len(times)*99/100]))
	}
	after, err := p.agreed(s, 0, 1, 2)
	if err == nil && after-before != writes {
		err = fmt.Errorf("%d writes were acknowledged, and %d applied", writes, after-before)
	}
	return err
}
