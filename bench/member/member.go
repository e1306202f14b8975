// Package member is the part that every program under measurement shares: it takes
// orders from the benchmark, makes the messages, and sums up what was delivered.
//
// It is a module of its own, with no requirements, because the peers do not build
// beside Pilha's version of memberlist.
package member

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"runtime/pprof"
	"slices"
	"time"
)

// A Config is the first line of a member's input.
type Config struct {
	Index   int
	Addrs   []string // of all members
	Dir     string   // for this member alone, in memory
	Profile string   // if set, where to write a CPU profile
}

// Ready is the first line of its output.
type Ready struct{ Leads bool }

// An Order is each further line of input. All members get one at the same time.
type Order struct {
	Size       int           // of a message
	For        time.Duration // how long to send; zero for a member that only receives
	OneAtATime bool
	Senders    int // how many members send
}

// A Report answers an Order, once the member has delivered all that was sent.
type Report struct {
	Sent        uint64
	Delivered   Summary
	Allocations uint64
	P50, P99    time.Duration // of OneAtATime
}

// A System is one member of a group that has formed.
type System interface {
	Leads() bool
	// Flood sends what next returns, as fast as it can, until that is nil. The bytes
	// are good until the following call. All must be ordered before any later message.
	Flood(next func() []byte) error
	// Send returns when this member has delivered msg.
	Send(msg []byte) error
}

// Main runs a member until its input ends. The system that start returns hands
// every message, in order, to the sequence.
func Main(start func(Config, *Sequence) (System, error)) {
	if err := serve(json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout), start); !errors.Is(err, io.EOF) {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func serve(in *json.Decoder, out *json.Encoder, start func(Config, *Sequence) (System, error)) error {
	var c Config
	if err := in.Decode(&c); err != nil {
		return err
	}
	m := member{source: source{sender: c.Index}, sequence: &Sequence{ends: make(chan Summary, len(c.Addrs))}}
	var err error
	m.system, err = start(c, m.sequence)
	if err != nil {
		return err
	}
	if c.Profile != "" {
		f, err := os.Create(c.Profile)
		if err != nil {
			return err
		}
		if err := pprof.StartCPUProfile(f); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}
	if err := out.Encode(Ready{Leads: m.system.Leads()}); err != nil {
		return err
	}
	for {
		var order Order
		if err := in.Decode(&order); err != nil {
			return err
		}
		report, err := m.obey(order)
		if err != nil {
			return err
		}
		if err := out.Encode(report); err != nil {
			return err
		}
	}
}

type member struct {
	system   System
	source   source
	sequence *Sequence
}

func (m *member) obey(o Order) (r Report, err error) {
	sent, allocated := m.source.count, allocations()
	if o.For > 0 {
		next := m.source.messages(o.Size, o.For)
		if o.OneAtATime {
			r.P50, r.P99, err = m.oneAtATime(next)
		} else {
			err = m.system.Flood(next)
		}
		if err == nil {
			err = m.system.Send(endMarker())
		}
		if err != nil {
			return r, err
		}
	}
	for range o.Senders {
		r.Delivered = <-m.sequence.ends
	}
	r.Sent = m.source.count - sent
	r.Allocations = allocations() - allocated
	return r, nil
}

func (m *member) oneAtATime(next func() []byte) (p50, p99 time.Duration, err error) {
	var times []time.Duration
	for msg := next(); msg != nil; msg = next() {
		began := time.Now()
		if err := m.system.Send(msg); err != nil {
			return 0, 0, err
		}
		times = append(times, time.Since(began))
	}
	slices.Sort(times)
	return times[len(times)/2], times[len(times)*99/100], nil
}

func allocations() uint64 {
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return stats.Mallocs
}
