package ordertest

import (
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

var cases = []struct {
	name  string
	seeds uint64
	play  func(*harness)
}{
	{"all deliver all broadcasts in one order", 3, oneOrder},
	{"a group of one works", 1, alone},
	{"messages may be empty or of the maximum size", 1, extremeSizes},
	{"senders are held back and let go", 1, congestion},
	{"a joiner starts from a snapshot while the group writes", 3, joiner},
	{"a capture gives one snapshot, where deliveries stand", 1, capture},
	{"the leader dies with messages under way", 20, leaderDies},
	{"a minority delivers nothing, and rejoins", 3, minority},
	{"a leaver's broadcasts are delivered", 10, leaver},
	{"direct messages keep their order and never overtake a view", 10, direct},
	{"a joiner with other settings is refused", 1, refusal},
	{"FORCE keeps what the survivor has delivered", 3, force},
	{"random faults", 25, storm},
}

func oneOrder(s *harness) {
	s.bootstrap()
	for range 50 {
		for _, m := range s.Running() {
			s.broadcast(m, 4, 30)
		}
		s.Run(s.Between(0, time.Millisecond))
	}
	got := s.agree().Position
	s.require(got == 600, "%d of 600 messages were delivered", got)
}

func alone(s *harness) {
	m := s.Start(sim.Command{Name: "a"})
	s.settle()
	s.broadcast(m, 3, 8)
	s.require(s.agree().Position == 3, "not all was delivered")
	s.broadcast(m, 2, 8)
	s.Run(100 * time.Microsecond)
	m.Leave()
	s.until("it to stop", func() bool { return !m.Up() })
	s.require(s.probes[m].Position == 5, "it stopped before it had delivered its own broadcasts")
}

func extremeSizes(s *harness) {
	_, m, _ := s.bootstrap()
	before := m.View.Number
	s.probes[m].post(m, func(p *probe) { stack.Down(p.port, totalorder.Broadcast{}) })
	s.broadcast(m, 2, layers.MaxPayload)
	s.require(s.agree().Position == 3, "not all was delivered")
	s.require(m.View.Number == before, "the view has changed")
}

func congestion(s *harness) {
	leader, m, _ := s.bootstrap()
	s.Delay(m.Name(), leader.Name(), 50*time.Millisecond)
	p := s.probes[m]
	for range 200 {
		s.broadcast(m, 1, 128<<10)
		s.Run(time.Millisecond)
	}
	s.require(p.congestions > 0 && p.sent < 200, "a sender that outran the group was not held back")
	s.require(s.agree().Position == p.sent, "not all was delivered")
	s.require(!p.congested, "the sender is still held back")
}

func joiner(s *harness) {
	s.padding = layers.MaxPayload
	leader, _, _ := s.bootstrap()
	stop := s.keepBroadcasting(5*time.Millisecond, 100)
	s.Run(100 * time.Millisecond)
	m := s.Start(sim.Command{Name: "d", Seeds: []string{"a"}})
	s.settle()
	stop()
	s.require(s.agree().Position > 0 && s.probes[m].restoring != nil, "the joiner has restored nothing")
	s.require(s.probes[leader].exclusions == 0, "the leader was excluded")
	s.Run(time.Second)
	for m, p := range s.probes {
		s.require(p.open == 0, "%s has %d snapshots that were not closed", m.Name(), p.open)
	}
}

func capture(s *harness) {
	leader, m, _ := s.bootstrap()
	s.broadcast(leader, 7, 8)
	s.agree()
	p := s.probes[m]
	p.captured = nil
	p.post(m, func(p *probe) { stack.Down(p.port, totalorder.Capture{}) })
	s.Run(time.Second)
	s.require(slices.Equal(p.captured, []uint64{7}), "snapshots were taken at %v", p.captured)
}

func leaderDies(s *harness) {
	leader, second, third := s.bootstrap()
	stop := s.keepBroadcasting(200*time.Microsecond, 20)
	s.Run(s.Between(0, 5*time.Millisecond))
	s.Cut(leader.Name(), third.Name())
	s.Run(s.Between(0, 5*time.Millisecond))
	leader.Crash()
	s.Run(5 * time.Millisecond)
	stop()
	s.Heal()
	got := s.agree().Position
	survivorsSent := s.probes[second].sent + s.probes[third].sent
	s.require(got >= s.probes[leader].Position && got >= survivorsSent, "only %d messages were delivered", got)
	s.Start(leader.Command)
	s.require(s.agree().Position == got, "the restart has changed the state")
}

func minority(s *harness) {
	leader, second, third := s.bootstrap()
	p := s.probes[leader]
	s.Partition([]string{leader.Name()}, []string{second.Name(), third.Name()})
	s.broadcast(leader, 5, 8)
	s.broadcast(second, 1, 8)
	s.until("the majority to go on", func() bool { return s.probes[third].Position == 1 })
	s.until("the minority to notice", func() bool { return leader.Status.State == view.Minority })
	s.Run(10 * time.Second)
	s.require(p.Position == 0 && leader.Status.Reason != "",
		"the minority has delivered %d messages, and says %q", p.Position, leader.Status.Reason)
	s.Heal()
	s.require(s.agree().Position == 1, "what was sent in the minority was delivered after its sender's exclusion")
	s.require(p.exclusions == 1, "it was told of %d exclusions", p.exclusions)
}

func leaver(s *harness) {
	leader, second, _ := s.bootstrap()
	m := []*sim.Member{leader, second}[s.Rand().IntN(2)]
	s.broadcast(m, 10, 8)
	s.Run(100 * time.Microsecond)
	m.Leave()
	s.until("it to stop", func() bool { return !m.Up() })
	s.require(s.probes[m].Position == 10 && s.agree().Position == 10, "not all was delivered")
}

func direct(s *harness) {
	leader, second, third := s.bootstrap()
	s.Delay(leader.Name(), third.Name(), 20*time.Millisecond) // so that it hears of views late
	s.Start(sim.Command{Name: "d", Seeds: []string{"a"}})
	var serial uint64
	for !s.Settled() || serial < 100 {
		serial++
		now := serial
		s.probes[second].post(second, func(p *probe) { p.sendToEach(now) })
		s.Run(5 * time.Millisecond)
		s.require(serial < 10_000, "the joiner does not get in")
	}
	s.Run(time.Second)
	for _, m := range s.Running() {
		got := s.probes[m].received[second.ID]
		s.require(got == serial, "%s has received %d of %d", m.Name(), got, serial)
	}
}

func refusal(s *harness) {
	leader, _, _ := s.bootstrap()
	before := leader.View.Number
	s.colour = "red"
	m := s.Start(sim.Command{Name: "d", Seeds: []string{"a"}})
	s.until("it to stop", func() bool { return !m.Up() })
	var refused *view.RefusedError
	toldWhy := errors.As(m.Err(), &refused) && strings.Contains(refused.Reason, `"red" here but "green"`)
	s.require(toldWhy, "it stopped with %v", m.Err())
	s.Run(time.Second)
	s.require(leader.View.Number == before, "the view has changed")
}

func force(s *harness) {
	leader, second, m := s.bootstrap()
	s.require(m.Force() != nil, "FORCE was accepted in a group that serves")
	s.broadcast(leader, 4, 8)
	s.agree()
	group := m.View.Group
	leader.Crash()
	second.Crash()
	s.until("the survivor to notice", func() bool { return m.Status.State == view.Minority })
	err := m.Force()
	servesNewGroup := m.Status.State == view.Serving && m.View.Group != group
	s.require(err == nil && servesNewGroup, "after FORCE (%v), it is %v", err, m.Status.State)
	s.broadcast(m, 1, 8)
	s.Start(sim.Command{Name: "d", Seeds: []string{m.Name()}})
	s.require(s.agree().Position == 5, "not all was kept")
}

func storm(s *harness) {
	names := []string{"a", "b", "c", "d", "e"}[:3+2*s.Rand().IntN(2)]
	s.StartAll(names...)
	s.settle()
	var commands []sim.Command
	for _, m := range s.Running() {
		commands = append(commands, m.Command)
	}
	stop := s.keepBroadcasting(100*time.Millisecond, 200)
	burst := func() {
		stopAtOnce := s.keepBroadcasting(0, 20)
		stopAtOnce()
	}
	s.Storm(sim.Storm{Commands: commands, Duration: 8 * time.Second, OnFault: burst})
	stop()
	s.Calm(commands)
	s.agree()
}
