//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/layers/statetransfer"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/totalorder/raft"
	"github.com/pilha-go/pilha/totalorder/sequencer"
)

// trafficEntries count, in the simulator, what all members together hand to their
// transports. Gossip's probes are not among that.
func trafficEntries() (entries []entry) {
	for _, members := range []int{3, 5, 9, 16, 32, 64, 128} {
		trial := fmt.Sprint("traffic/", members)
		for _, system := range []string{pilha, pilhaOnRaft} {
			run := func(_ *processes, note noter) error { return countTraffic(members, system == pilhaOnRaft, note) }
			entries = append(entries, entry{trial, system, nil, 1, run})
		}
	}
	return entries
}

type traffic struct{ messages, bytes float64 }

// A world is a simulated group with a meter at the bottom of each stack, and a sender at the top.
type world struct {
	*sim.Group
	sent      traffic
	delivered int
	tops      map[string]*stack.Port
}

type local struct {
	name   string
	attach func(*stack.Port)
}

func (l local) Spec() stack.Spec { return stack.Spec{Name: l.name, Local: true} }

func (l local) Attach(p *stack.Port) error {
	l.attach(p)
	return nil
}

func (w *world) declare(m *sim.Member, durable bool) []stack.Layer {
	meter := local{"meter", func(p *stack.Port) {
		stack.OnDown(p, func(d layers.Datagram) {
			w.sent = traffic{w.sent.messages + 1, w.sent.bytes + float64(d.Msg.Len())}
			stack.Down(p, d)
		})
	}}
	top := local{"sender", func(p *stack.Port) {
		w.tops[m.Command.Name] = p
		stack.OnUp(p, func(totalorder.Deliver) { w.delivered++ })
	}}
	c := m.Command
	lower, upper := vsync.New(vsync.Config{Name: c.Name, Expect: c.Expect}), sequencer.New()
	if durable {
		lower, upper = m.Disk(), raft.New(raft.Config{Name: c.Name, Expect: c.Expect})
	}
	return []stack.Layer{meter, reliable.New(), lower, upper, statetransfer.New(), m.OrderTap(), top}
}

// cost returns what is sent from act until done is true, and for the few milliseconds
// that the last acknowledgements take.
func (w *world) cost(act func(), done func() bool) (traffic, error) {
	before := w.sent
	act()
	if !w.RunUntil(time.Minute, done) {
		return traffic{}, errors.New("the simulated group has stalled")
	}
	w.Run(10 * time.Millisecond)
	return traffic{w.sent.messages - before.messages, w.sent.bytes - before.bytes}, w.Check()
}

// broadcast has a member that does not lead send so many messages of 64 bytes at once.
func (w *world) broadcast(count int) (traffic, error) {
	all := w.Running()
	follows := func(m *sim.Member) bool { return m.View.Leader().ID != m.ID }
	m := all[slices.IndexFunc(all, follows)]
	p, want := w.tops[m.Name()], w.delivered+count*len(all)
	return w.cost(func() {
		_ = p.Post(context.Background(), func() { // if it has stopped, the group stalls
			for range count {
				stack.Down(p, totalorder.Broadcast{Msg: stack.NewMessage(make([]byte, 64))})
			}
		})
		m.Wake()
	}, func() bool { return w.delivered == want })
}

// loseLeader crashes the leader, and afterwards starts it again.
func (w *world) loseLeader() (traffic, error) {
	leader := w.Member(w.Running()[0].View.Leader().Name)
	t, err := w.cost(leader.Crash, w.Settled)
	if err == nil {
		_, err = w.cost(func() { w.Start(leader.Command) }, w.Settled)
	}
	return t, err
}

// countTraffic notes each cost several times, so that the median has no heartbeat in it.
func countTraffic(members int, durable bool, note noter) error {
	w := &world{tops: map[string]*stack.Port{}}
	w.Group = sim.NewGroup(sim.Config{}, func(m *sim.Member) []stack.Layer { return w.declare(m, durable) })
	names := make([]string, members)
	for i := range names {
		names[i] = fmt.Sprint("m", i)
	}
	if _, err := w.cost(func() { w.StartAll(names...) }, w.Settled); err != nil {
		return err
	}
	const many = 500
	idle := func() (traffic, error) { return w.cost(func() { w.Run(2 * time.Second) }, w.Settled) }
	for _, c := range []struct {
		what  string
		times int
		per   float64
		cost  func() (traffic, error)
	}{
		{"an idle second", 1, 2, idle},
		{"a lone broadcast", 7, 1, func() (traffic, error) { return w.broadcast(1) }},
		{"a broadcast among 500", 7, many, func() (traffic, error) { return w.broadcast(many) }},
		{"the leader's crash", 3, 1, w.loseLeader},
	} {
		for range c.times {
			w.Run(time.Second + w.Between(0, time.Second))
			t, err := c.cost()
			if err != nil {
				return fmt.Errorf("%s: %w", c.what, err)
			}
			title := fmt.Sprintf("Simulated, %d members: %s", members, c.what)
			note(figure{title, "messages"}, t.messages/c.per)
			note(figure{title, "bytes"}, t.bytes/c.per)
		}
	}
	return nil
}
