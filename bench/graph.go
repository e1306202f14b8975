//go:build linux

package main

import (
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/pilha-go/pilha/bench/member"
)

const (
	onePrimary   = "one primary"
	graphClients = 840 // in all; any number of members up to 8 divides it
	usualNodes   = 100_000
)

func commitsOf(members, nodes int) figure {
	return figure{fmt.Sprintf("Graph of %d nodes, %d members", nodes, members), "commits/s"}
}

func graphEntries() (entries []entry) {
	add := func(trial string, members, nodes int) {
		for _, system := range []string{pilha, onePrimary} {
			entries = append(entries, entry{trial, system, []string{"graph"}, 3, func(p *processes, note noter) error {
				g, err := orderer{argv: []string{"graph"}}.start(p, members)
				if err != nil {
					return err
				}
				return g.transact(nodes, system == onePrimary, note)
			}})
		}
	}
	for members := 3; members <= 8; members++ {
		add(fmt.Sprint("graph/members/", members), members, usualNodes)
	}
	add("graph/size/small", 3, usualNodes/10)
	add("graph/size/large", 3, usualNodes*10)
	return append(entries, importEntries()...)
}

// direct gives each member the order that fn makes for it.
func (g *ordering) direct(fn func(leads bool) member.GraphOrder) ([]member.GraphReport, error) {
	for i, in := range g.inputs {
		if err := json.NewEncoder(in).Encode(fn(i == g.leader)); err != nil {
			return nil, err
		}
	}
	return answers[member.GraphReport](g)
}

// transact has clients on every replica or, with primary, as many on the leader. It checks
// that all have applied just the commits that were acknowledged, and hold the same graph.
func (g *ordering) transact(nodes int, primary bool, note noter) error {
	members := len(g.inputs)
	work := func(d time.Duration) func(bool) member.GraphOrder {
		return func(leads bool) member.GraphOrder {
			o := member.GraphOrder{Nodes: nodes, For: d}
			if !primary {
				o.Clients = graphClients / members
			} else if leads {
				o.Clients = graphClients
			}
			return o
		}
	}
	fill := func(leads bool) member.GraphOrder { return member.GraphOrder{Nodes: nodes, Fill: leads} }
	report := func(bool) member.GraphOrder { return member.GraphOrder{} }
	if _, err := g.direct(fill); err != nil {
		return err
	}
	if _, err := g.direct(work(*duration / 4)); err != nil { // to warm up
		return err
	}
	before, err := g.direct(report)
	if err != nil {
		return err
	}
	began := time.Now()
	measured, err := g.direct(work(*duration))
	if err != nil {
		return err
	}
	took := time.Since(began)
	after, err := g.direct(report)
	if err != nil {
		return err
	}
	var commits, aborts uint64
	var cpu []time.Duration
	for i, r := range measured {
		commits += r.Commits
		aborts += r.Aborts
		cpu = append(cpu, after[i].CPU-before[i].CPU)
	}
	for i, r := range after {
		if r.Digest != after[0].Digest || r.Applied-before[i].Applied != commits {
			return fmt.Errorf("%d commits were acknowledged, and the members went from %+v to %+v",
				commits, before, after)
		}
	}
	f := commitsOf(members, nodes)
	note(f, float64(commits)/took.Seconds())
	note(figure{f.title + ": aborts", "% of attempts"}, 100*float64(aborts)/float64(commits+aborts))
	perCommit := func(d time.Duration) float64 { return d.Seconds() * 1e6 / float64(commits) }
	note(figure{f.title + ": CPU of the busiest replica", "µs a commit"}, perCommit(slices.Max(cpu)))
	note(figure{f.title + ": CPU of the least busy", "µs a commit"}, perCommit(slices.Min(cpu)))
	return nil
}
