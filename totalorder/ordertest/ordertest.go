// Package ordertest is the conformance suite of package totalorder: what any
// order layer must pass for the layers above it to work unchanged.
//
// It runs in the simulator, whose checkers hold every run to one line of views,
// a uniform order, sender order, exactly once, and the layers' stated bounds.
package ordertest

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/layers/statetransfer"
	"github.com/pilha-go/pilha/stack"
)

// Run tests an order layer. Declare returns the layers of one process, from just
// above gossip up to the one that provides total order, configured with the Name
// and Expect of the member's Command. The suite adds state transfer and an
// application.
func Run(t *testing.T, declare func(*sim.Member) []stack.Layer) {
	t.Helper()
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			for seed := uint64(1); seed <= c.seeds; seed++ {
				play(t, seed, declare, c.play)
			}
		})
	}
}

// A harness runs one case with one seed.
type harness struct {
	*sim.Group
	t       *testing.T
	probes  map[*sim.Member]*probe
	colour  string // the setting of the next process to start
	padding int    // the padding in the snapshots of the next process to start
}

func play(t *testing.T, seed uint64, declare func(*sim.Member) []stack.Layer, fn func(*harness)) {
	var trace strings.Builder
	s := &harness{t: t, probes: map[*sim.Member]*probe{}, colour: "green"}
	s.Group = sim.NewGroup(sim.Config{Seed: seed, Trace: &trace}, func(m *sim.Member) []stack.Layer {
		s.probes[m] = &probe{colour: s.colour, padding: s.padding}
		return append(declare(m), statetransfer.New(), m.OrderTap(), s.probes[m])
	})
	defer func() {
		if text := trace.String(); t.Failed() {
			t.Logf("seed %d; the end of its trace:\n%s", seed, text[max(0, len(text)-6000):])
		}
	}()
	fn(s)
	s.check()
}

func (s *harness) require(ok bool, format string, args ...any) {
	s.t.Helper()
	if !ok {
		s.check()
		s.t.Fatalf(format, args...)
	}
}

func (s *harness) check() {
	s.t.Helper()
	if err := s.Check(); err != nil {
		s.t.Fatal(err)
	}
}

func (s *harness) until(what string, ok func() bool) {
	s.t.Helper()
	s.require(s.RunUntil(2*time.Minute, ok), "waited in vain for %s", what)
}

func (s *harness) settle() {
	s.t.Helper()
	s.until("the group to settle", s.Settled)
}

// bootstrap starts three processes, and returns them in the order of their view.
func (s *harness) bootstrap() (leader, second, third *sim.Member) {
	s.t.Helper()
	s.StartAll("a", "b", "c")
	s.settle()
	s.Run(time.Second)
	members := s.Member("a").View.Members
	return s.Member(members[0].Name), s.Member(members[1].Name), s.Member(members[2].Name)
}

func (s *harness) broadcast(m *sim.Member, count, size int) {
	s.probes[m].post(m, func(p *probe) { p.broadcast(count, size) })
}

// keepBroadcasting has every process broadcast now and then, until it is stopped.
func (s *harness) keepBroadcasting(every time.Duration, size int) (stop func()) {
	stopped := false
	var again func()
	again = func() {
		if stopped {
			return
		}
		for _, m := range s.Running() {
			s.broadcast(m, 2, size)
		}
		s.After(s.Between(0, 2*every), again)
	}
	again()
	return func() { stopped = true }
}

// agree waits until all has been delivered, and returns the state that all have.
func (s *harness) agree() state {
	s.t.Helper()
	s.settle()
	s.Run(10 * time.Millisecond)
	s.Drain(time.Minute)
	var states []string
	first := s.probes[s.Running()[0]].state
	same := true
	for _, m := range s.Running() {
		own := s.probes[m].state
		states = append(states, fmt.Sprintf("%s has %+v", m.Name(), own))
		same = same && own == first
	}
	s.require(same, "the replicas differ: %s", strings.Join(states, ", "))
	s.check()
	return first
}
