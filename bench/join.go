//go:build linux

package main

import (
	"errors"
	"fmt"
	"strconv"
	"time"
)

const (
	stateMiB  = 128
	registers = stateMiB << 20 / 8
)

var (
	joinTime    = figure{"A joiner copies 128 MiB: time", "s"}
	joinWait    = figure{"A joiner copies 128 MiB: longest wait of a client", "ms"}
	joinMemory  = figure{"A joiner copies 128 MiB: its peak memory", "× the state"}
	donorMemory = figure{"A joiner copies 128 MiB: the others' peak memory", "× the state"}
)

func joinEntries() []entry {
	needs := []string{"regserver"}
	return []entry{
		{"join", pilha, needs, 3, func(p *processes, note noter) error { return join(p, false, note) }},
		{"join", pilhaOnDisk, needs, 3, func(p *processes, note noter) error { return join(p, true, note) }},
	}
}

// join has a fourth server join while one client keeps 4000 writes in flight, all over
// the array, and another writes one at a time.
func join(p *processes, durable bool, note noter) error {
	s, err := startCluster(p, "regserver", durable, "--registers", strconv.Itoa(registers))
	if err == nil {
		err = s.fill()
	}
	if err != nil {
		return err
	}
	bind, err := freeAddrs(1)
	if err != nil {
		return err
	}
	const depth = 4000
	var bulk, probe load
	bulk.add(s.writer(0, registers, depth))
	probe.add(s.writer(1, registers, 1))
	time.Sleep(*duration / 2)
	began := time.Now()
	err = s.add(bind[0])
	if err == nil {
		err = s.awaitMembers()
	}
	took := time.Since(began)
	time.Sleep(*duration / 2)
	many, bulkErr := bulk.stop()
	single, probeErr := probe.stop()
	if err := errors.Join(err, bulkErr, probeErr); err != nil {
		return err
	}
	own, ownErr := mostMemory("VmHWM", s.servers[3])
	others, othersErr := mostMemory("VmHWM", s.servers[:3]...)
	note(joinTime, took.Seconds())
	note(joinWait, milliseconds(max(many[len(many)-1], single[len(single)-1])))
	note(joinMemory, own/stateMiB)
	note(donorMemory, others/stateMiB)
	writes, err := p.agreed(s, 0, 1, 2, 3)
	if want := registers + len(many)*depth + len(single); err == nil && writes != want {
		err = fmt.Errorf("%d writes were acknowledged, and %d applied", want, writes)
	}
	return errors.Join(err, ownErr, othersErr)
}

// fill gives every register a random value.
func (s *cluster) fill() error {
	const depth = 16 << 10
	next := -1
	write, err := s.writerOf(0, depth, func() int {
		next++
		return next
	})
	for err == nil && next < registers-1 {
		err = write()
	}
	return err
}
