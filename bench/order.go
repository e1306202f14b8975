//go:build linux

package main

import (
	"encoding/json"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"github.com/pilha-go/pilha/bench/member"
)

// An orderer is a program that is built on package member.
type orderer struct {
	name       string
	argv       []string
	leaderOnly bool // the others cannot send
}

var orderers = []orderer{
	{name: pilha, argv: []string{"pilha"}},
	{name: "bare sequencer", argv: []string{"bare"}},
	{name: "dragonboat", argv: []string{"dragonboat"}},
	{name: "hashicorp/raft", argv: []string{"hashicorp"}, leaderOnly: true},
	{name: pilhaOnRaft, argv: []string{"pilha", "durable"}},
}

// soakSteps is how many measurements the trial of memory lasts.
const soakSteps = 30

func orderEntries() (entries []entry) {
	add := func(trial string, systems []orderer, members, rounds int, run func(*ordering, noter) error) {
		for _, o := range systems {
			entries = append(entries, entry{trial, o.name, o.argv[:1], rounds, func(p *processes, note noter) error {
				g, err := o.start(p, members)
				if err == nil {
					err = run(g, note)
				}
				if err == nil && *profiles != "" {
					g.finish()
				}
				return err
			}})
		}
	}
	add("order/64B", orderers, 3, 0, flood(small, 64))
	add("order/1KiB", orderers, 3, 0, flood(large, 1024))
	add("order/one", orderers, 3, 0, oneAtATime)
	add("order/memory", []orderer{orderers[0], orderers[4]}, 3, 1, soak)
	for _, members := range []int{5, 9, 16} {
		add(fmt.Sprint("scale/", members), orderers[:4], members, 3, func(g *ordering, note noter) error {
			if err := oneAtATime(g, note); err != nil {
				return err
			}
			return flood(figure{fmt.Sprintf("64 B, %d members", members), small.unit}, 64)(g, note)
		})
	}
	return entries
}

var (
	small        = figure{"64 B, 3 members", "messages/s"}
	large        = figure{"1 KiB, 3 members", "messages/s"}
	latency      = latencyOf(3, "p50")
	memoryEarly  = figure{"A minute of 1 KiB messages: memory in the first third", "MiB"}
	memoryLate   = figure{"A minute of 1 KiB messages: memory in the last third", "MiB"}
	memoryAtMost = figure{"A minute of 1 KiB messages: peak memory", "MiB"}
)

func latencyOf(members int, share string) figure {
	return figure{fmt.Sprintf("One at a time, %d members, %s", members, share), "µs"}
}

func allocationsOf(f figure) figure { return figure{f.title + ": allocations", "per delivery"} }

func memoryOf(f figure) figure { return figure{f.title + ": peak memory", "MiB"} }

func flood(f figure, size int) func(*ordering, noter) error {
	return func(g *ordering, note noter) error {
		if _, err := g.obey(member.Order{Size: size, For: *duration / 4}); err != nil { // to warm up
			return err
		}
		began := time.Now()
		reports, err := g.obey(member.Order{Size: size, For: *duration})
		if err != nil {
			return err
		}
		var sent, allocations float64
		for _, r := range reports {
			sent += float64(r.Sent)
			allocations = max(allocations, float64(r.Allocations))
		}
		note(f, sent/time.Since(began).Seconds())
		if g.argv[0] != "pilha" {
			return nil // the Raft libraries keep their whole logs here
		}
		peak, err := mostMemory("VmHWM", g.started...)
		note(allocationsOf(f), allocations/sent)
		note(memoryOf(f), peak)
		return err
	}
}

func oneAtATime(g *ordering, note noter) error {
	reports, err := g.obey(member.Order{Size: 64, For: *duration, OneAtATime: true})
	for _, r := range reports {
		if r.Sent > 0 {
			note(latencyOf(len(reports), "p50"), r.P50.Seconds()*1e6)
			note(latencyOf(len(reports), "p99"), r.P99.Seconds()*1e6)
		}
	}
	return err
}

func soak(g *ordering, note noter) error {
	resident := make([]float64, soakSteps)
	for i := range resident {
		_, err := g.obey(member.Order{Size: 1024, For: *duration})
		if err == nil {
			resident[i], err = mostMemory("VmRSS", g.started...)
		}
		if err != nil {
			return err
		}
	}
	note(memoryEarly, median(resident[:soakSteps/3]))
	note(memoryLate, median(resident[2*soakSteps/3:]))
	peak, err := mostMemory("VmHWM", g.started...)
	note(memoryAtMost, peak)
	return err
}

// An ordering is a running group of one orderer.
type ordering struct {
	*processes
	orderer
	inputs  []io.WriteCloser
	outputs []*json.Decoder
	leader  int
	sent    []uint64
}

func (o orderer) start(p *processes, members int) (*ordering, error) {
	addrs, err := freeAddrs(members)
	if err != nil {
		return nil, err
	}
	g := &ordering{processes: p, orderer: o, sent: make([]uint64, members)}
	for i := range addrs {
		c := member.Config{Index: i, Addrs: addrs, Dir: filepath.Join(p.memory, strconv.Itoa(i))}
		if *profiles != "" {
			c.Profile = filepath.Join(*profiles, fmt.Sprintf("%s-%d.prof", o.argv[0], i))
		}
		if err := g.add(c); err != nil {
			return nil, err
		}
	}
	ready, err := answers[member.Ready](g)
	g.leader = slices.Index(ready, member.Ready{Leads: true})
	if err == nil && g.leader < 0 {
		err = fmt.Errorf("none of the %d members leads", members)
	}
	return g, err
}

func (g *ordering) add(c member.Config) error {
	cmd := g.command(g.argv[0], g.argv[1:]...)
	in, err := cmd.StdinPipe()
	if err != nil {
		return err
	}
	out, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	g.inputs = append(g.inputs, in)
	g.outputs = append(g.outputs, json.NewDecoder(out))
	if err := g.processes.start(cmd); err != nil {
		return err
	}
	return json.NewEncoder(in).Encode(c)
}

// answers reads a line from each member, and gives up as soon as one has stopped.
func answers[T member.Ready | member.Report | member.GraphReport](g *ordering) ([]T, error) {
	all, errs := make([]T, len(g.outputs)), make(chan error, len(g.outputs))
	for i, out := range g.outputs {
		go func() { errs <- out.Decode(&all[i]) }()
	}
	for range all {
		if err := <-errs; err != nil {
			return nil, fmt.Errorf("a member has stopped: %w", err)
		}
	}
	return all, nil
}

// obey has every member send that can. For OneAtATime only one sends: a follower, if followers can.
// It checks that all have delivered the same sequence, of just what was sent.
func (g *ordering) obey(o member.Order) ([]member.Report, error) {
	sender := -1 // the only one, or -1 if all send
	if g.leaderOnly {
		sender = g.leader
	} else if o.OneAtATime {
		sender = (g.leader + 1) % len(g.inputs)
	}
	o.Senders = len(g.inputs)
	if sender >= 0 {
		o.Senders = 1
	}
	for i, in := range g.inputs {
		own := o
		if sender >= 0 && i != sender {
			own.For = 0
		}
		if err := json.NewEncoder(in).Encode(own); err != nil {
			return nil, err
		}
	}
	reports, err := answers[member.Report](g)
	for i, r := range reports {
		g.sent[i] += r.Sent
	}
	for _, r := range reports {
		if r.Delivered != reports[0].Delivered || !r.Delivered.Holds(g.sent) {
			return nil, fmt.Errorf("the members have sent %v messages, but report %+v", g.sent, reports)
		}
	}
	return reports, err
}

// finish lets the members end by themselves, and so write their profiles.
func (g *ordering) finish() {
	for _, in := range g.inputs {
		_ = in.Close()
	}
	for _, out := range g.outputs {
		out.More() // until the process has gone
	}
}
