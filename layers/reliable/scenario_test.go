package reliable_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// An endpoint is the top layer of a process with one peer. It sends and receives numbers.
type endpoint struct {
	node      *sim.Node
	port      *stack.Port
	self      view.ID
	peer      view.Member
	received  []uint64
	suspected bool
}

func (e *endpoint) Attach(p *stack.Port) error {
	e.port = p
	stack.OnUp(p, func(layers.Bound) { stack.Down(p, layers.Peers{Self: e.self, Others: []view.Member{e.peer}}) })
	stack.OnUp(p, func(r layers.Receive) {
		n, _ := r.Msg.Pop()
		e.received = append(e.received, n)
	})
	stack.OnUp(p, func(s layers.Suspicion) { e.suspected = s.Suspected })
	return nil
}

func (e *endpoint) send(t *testing.T, n uint64) {
	t.Helper()
	require.NoError(t, e.port.Post(t.Context(), func() {
		var msg stack.Message
		msg.Push(n)
		stack.Down(e.port, layers.Send{To: e.peer.ID, Msg: msg})
	}))
	e.node.Wake()
}

// startEndpoint starts the incarnation self, which lists the incarnation peerID of the process peer.
func startEndpoint(t *testing.T, s *sim.Sim, name string, self view.ID, peer string, peerID view.ID) *endpoint {
	t.Helper()
	e := &endpoint{self: self, peer: view.Member{Name: peer, ID: peerID, Addr: s.Addr(peer)}}
	node, err := s.Start(name, []string{peer}, reliable.New(), e)
	require.NoError(t, err)
	e.node = node
	return e
}

// playOnALink runs a scenario with several seeds, on two processes that have a link.
func playOnALink(t *testing.T, play func(t *testing.T, s *sim.Sim, a, b *endpoint)) {
	t.Helper()
	for seed := range uint64(8) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			s := sim.New(sim.Config{Seed: seed})
			a := startEndpoint(t, s, "a", 1, "b", 2)
			b := startEndpoint(t, s, "b", 2, "a", 1)
			s.Run(time.Second)
			play(t, s, a, b)
			require.NoError(t, s.Check())
		})
	}
}

func TestMessagesArriveOnceAndInOrderAcrossResets(t *testing.T) {
	playOnALink(t, func(t *testing.T, s *sim.Sim, a, b *endpoint) {
		var sent []uint64
		for n := range uint64(500) {
			a.send(t, n)
			sent = append(sent, n)
			s.Run(200 * time.Microsecond)
			switch s.Rand().IntN(20) {
			case 0:
				s.Reset("a", "b") // loses messages
			case 1:
				s.Reset("b", "a") // loses acknowledgements
			}
		}
		s.Run(5 * time.Second)
		assert.Equal(t, sent, b.received)
	})
}

func TestALinkThatWorksOneWayIsSuspectedAtBothEndsAndLosesNothing(t *testing.T) {
	playOnALink(t, func(t *testing.T, s *sim.Sim, a, b *endpoint) {
		s.Cut("a", "b")
		a.send(t, 7)
		s.Run(time.Minute)
		assert.True(t, a.suspected)
		assert.True(t, b.suspected)

		s.Mend("a", "b")
		s.Run(10 * time.Second)
		assert.False(t, a.suspected)
		assert.False(t, b.suspected)
		assert.Equal(t, []uint64{7}, b.received)
	})
}

func TestACrashIsSuspectedWithoutATimeout(t *testing.T) {
	playOnALink(t, func(t *testing.T, s *sim.Sim, a, b *endpoint) {
		require.False(t, a.suspected)
		b.node.Crash()
		s.Run(50 * time.Millisecond)
		assert.True(t, a.suspected)
	})
}

func TestANewIncarnationGetsNothingThatWasSentToTheOldOne(t *testing.T) {
	playOnALink(t, func(t *testing.T, s *sim.Sim, a, b *endpoint) {
		b.node.Crash()
		successor := startEndpoint(t, s, "b", 3, "a", 1)
		a.send(t, 7)
		s.Run(10 * time.Second)
		assert.Empty(t, successor.received)
		assert.True(t, a.suspected)
	})
}
