package group

import (
	"context"
	"encoding/binary"
	goflag "flag"
	"fmt"
	"math/rand/v2"
	"path"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/view"
)

// A mix is a group of random programs, and the record of what they have sent and received. Each message
// has its kind, and then a number of its own.
type mix struct {
	*world
	rand     *rand.Rand
	founders []string
	victim   string // the member that is to crash, if any
	floods   []*job

	mu       sync.Mutex
	last     uint64
	receipts map[receipt]int  // how often each has happened
	owed     map[receipt]bool // those that have yet to happen
	busy     int              // receive loops that are replying
	failures []string
}

type receipt struct {
	by     string
	number uint64
}

func pick[T any](r *rand.Rand, from ...T) T { return from[r.IntN(len(from))] }

func (m *mix) fail(format string, args ...any) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.failures = append(m.failures, fmt.Sprintf(format, args...))
}

// send makes one call, and records who must receive its message. Only a crash excuses a failure.
func (m *mix) send(ctx context.Context, g *Group, call string, to view.Member, kind byte, size int) {
	m.mu.Lock()
	m.last++
	number := m.last
	m.mu.Unlock()
	data := message(kind, max(size, 8))
	binary.BigEndian.PutUint64(data[1:], number)
	from, recipients := g.Self().Name, g.View().Members
	var err error
	switch call {
	case "Broadcast":
		err = g.Broadcast(ctx, data)
	case "Submit":
		_, err = g.Submit(ctx, data)
	case "Send":
		recipients = []view.Member{to}
		err = g.Send(ctx, to.ID, data)
	case "Ask":
		recipients = nil
		_, err = g.Ask(ctx, to.ID, data)
	}
	isDirect := call == "Send" || call == "Ask"
	if from == m.victim || isDirect && to.Name == m.victim || ctx.Err() != nil {
		return
	}
	if err != nil {
		m.fail("%s by %s (to %s): %v", call, from, to.Name, err)
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, member := range recipients {
		r := receipt{member.Name, number}
		if member.Name != m.victim && m.receipts[r] == 0 {
			m.owed[r] = true
		}
	}
}

func (m *mix) randomFounder() view.Member { return m.groups[pick(m.rand, m.founders...)].Self() }

func (m *mix) startFlood(name string) {
	g, to := m.groups[name], m.randomFounder()
	call := pick(m.rand, "Submit", "Submit", "Broadcast", "Send", "Send")
	size := pick(m.rand, 8, 16<<10, 64<<10, 256<<10, MaxMessage-1)
	count := min(pick(m.rand, 3<<20, 6<<20, 12<<20)/size, 300)
	m.t.Logf("%s floods by %s (to %s): %d of %d bytes", name, call, to.Name, count, size)
	m.floods = append(m.floods, begin(func() error {
		for range count {
			m.send(m.t.Context(), g, call, to, question, size)
		}
		return nil
	}))
}

func (m *mix) startHandler(name string) {
	g, third := m.groups[name], m.randomFounder()
	call := pick(m.rand, "nothing", "Send", "Send", "Submit", "Broadcast")
	toThird := m.rand.IntN(3) == 0
	m.t.Logf("%s handles by %s (to %s: %t)", name, call, third.Name, toThird)
	g.Handle(func(ctx context.Context, to view.Member, request []byte) ([]byte, error) {
		if toThird {
			to = third
		}
		if call != "nothing" {
			m.send(ctx, g, call, to, answer, len(request)-1)
		}
		return nil, nil
	})
}

// startReceiving starts a receive loop, whose replies are no larger than their questions.
func (m *mix) startReceiving(name string) {
	g, third := m.groups[name], m.randomFounder()
	call := pick(m.rand, "nothing", "Broadcast", "Submit", "Send", "Send", "Ask", "Ask")
	toThird := m.rand.IntN(2) == 0
	size := pick(m.rand, 8, 32<<10, MaxMessage-1)
	delay := pick(m.rand, 0, 50*time.Millisecond, time.Second)
	m.t.Logf("%s replies after %v by %s (to %s: %t), up to %d bytes", name, delay, call, third.Name, toThird, size)
	m.After(delay, func() {
		go m.receive(g, name, func(e Event) {
			to := e.From
			if toThird {
				to = third
			}
			if call != "nothing" {
				m.send(m.t.Context(), g, call, to, answer, min(size, len(e.Data)-1))
			}
		})
	})
}

func (m *mix) receive(g *Group, name string, reply func(Event)) {
	for {
		e, err := g.Receive(m.t.Context())
		if err != nil {
			return
		}
		if e.Kind == Excluded {
			m.fail("%s was excluded", name)
		}
		if e.Data == nil {
			continue
		}
		r := receipt{name, binary.BigEndian.Uint64(e.Data[1:])}
		m.mu.Lock()
		m.receipts[r]++
		isRepeat := m.receipts[r] > 1
		delete(m.owed, r)
		m.busy++
		m.mu.Unlock()
		if isRepeat {
			m.fail("%s has received message %d twice", name, r.number)
		}
		if e.Data[0] == question {
			reply(e)
		}
		m.mu.Lock()
		m.busy--
		m.mu.Unlock()
	}
}

func (m *mix) startProgram(name string) {
	m.startHandler(name)
	m.startReceiving(name)
	for range pick(m.rand, 0, 1, 1, 2, 3) {
		m.startFlood(name)
	}
}

// isOver reports whether all calls have returned and all messages have arrived, or something has failed.
func (m *mix) isOver() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	isOver := len(m.owed) == 0 && m.busy == 0
	for _, flood := range m.floods {
		isOver = isOver && flood.isDone()
	}
	return isOver || len(m.failures) > 0
}

func (m *mix) describeIfFailed() {
	if !m.t.Failed() {
		return
	}
	owed := map[string]int{}
	for r := range m.owed {
		owed[r.by]++
	}
	m.t.Logf("messages that have not arrived: %v; receive loops in a reply: %d", owed, m.busy)
	for _, member := range m.Running() {
		g := m.groups[member.Command.Name]
		m.t.Logf("%s: inbox %d, outbox %d, holding %t, congested %t, wants %d, waiting %d, stalled %d, %v",
			g.self.Name, g.in.cost, g.out.cost, g.holding, g.sending.congested, g.replying.wanted,
			g.replying.waiting, g.replying.stalledTicks, g.status.State)
		for _, p := range g.peers {
			m.t.Logf("  %s: wants %d, unreceived %d, backlog %d, waiting %d, uncredited %d, requests %d", p.Name,
				p.wants, p.flow.unreceived, p.flow.backlog.Len(), p.flow.waiting, p.flow.uncredited,
				len(p.asking.requests))
		}
	}
}

func (w *world) hasNoPause() bool {
	for _, m := range w.Running() {
		g := w.groups[m.Command.Name]
		if g.replying.wanted != noPause || g.replying.broadcastPauses != 0 || g.replying.waiting != 0 {
			return false
		}
		for _, p := range g.peers {
			if p.wants != noPause {
				return false
			}
		}
	}
	return true
}

var mixSeeds = goflag.Uint64("mixes", 2, "how many random mixes of floods and replies to run on each stack")

func TestRandomFloodsAndRepliesAllArrive(t *testing.T) {
	simulate(t, allKinds, *mixSeeds, func(w *world) {
		seed, err := strconv.ParseUint(path.Base(w.t.Name()), 10, 64)
		require.NoError(w.t, err)
		m := &mix{world: w, receipts: map[receipt]int{}, owed: map[receipt]bool{}}
		m.rand = rand.New(rand.NewPCG(seed, uint64(w.kind[0])))
		m.founders = []string{"a", "b", "c", "d"}[:2+m.rand.IntN(3)]
		w.found(strings.Join(m.founders, " "))
		hasReplied := w.hasReplied()
		fault := pick(m.rand, "none", "crash", "joiner")
		if fault == "crash" && len(m.founders) > 2 {
			m.victim = pick(m.rand, m.founders...)
		}
		for _, name := range m.founders {
			m.startProgram(name)
		}
		w.Run(pick(m.rand, 0, 50*time.Millisecond, time.Second) + time.Duration(m.rand.IntN(40))*time.Millisecond)
		switch {
		case m.victim != "":
			w.t.Logf("%s crashes at %v", m.victim, w.Now())
			w.Member(m.victim).Crash()
		case fault == "joiner":
			w.t.Logf("j joins at %v", w.Now())
			w.Start(sim.Command{Name: "j", Seeds: m.founders})
			w.until(time.Minute, "the joiner", func() bool { return w.groups["j"].View().Number != 0 })
			m.startProgram("j")
		}
		w.Run(time.Second) // for the last receive loops to start
		defer m.describeIfFailed()
		w.until(90*time.Second, "all messages", m.isOver)
		require.Empty(w.t, m.failures)
		w.settle()
		w.until(100*time.Millisecond, "the pauses to end", w.hasNoPause)
		w.t.Logf("over at %v; a reserve was used: %t", w.Now(), hasReplied())
	})
}
