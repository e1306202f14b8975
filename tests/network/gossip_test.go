package network

import (
	"bytes"
	"io"
	"net"
	"net/netip"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/gossip"
	"github.com/pilha-go/pilha/layers/transport"
	"github.com/pilha-go/pilha/stack"
)

// exchange sends bytes to a node's port, and returns what comes back.
func exchange(t *testing.T, addr string, data []byte) []byte {
	conn, err := net.Dial("tcp", addr)
	require.NoError(t, err)
	defer func() { _ = conn.Close() }()
	_, err = conn.Write(data)
	require.NoError(t, err)
	require.NoError(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	reply, err := io.ReadAll(conn)
	require.NotErrorIs(t, err, os.ErrDeadlineExceeded)
	return reply
}

// A stranger gets a genuine sealed message, as a complaint about a false one.
// Nothing that it can change may do harm.
func TestGenuineGossipThatIsAlteredDoesNoHarm(t *testing.T) {
	t.Parallel()
	g := newGroup(t)
	g.net.Key = bytes.Repeat([]byte{7}, 32)
	n := g.add()
	g.settle()
	const head = 5 // the type and the length; the version follows
	stream := exchange(t, n.addr(), append([]byte{10, 0, 0, 0, 40, 1}, make([]byte, 39)...))
	require.Greater(t, len(stream), head)

	for _, at := range []int{0, head, head + 1, len(stream) - 1} {
		altered := bytes.Clone(stream)
		altered[at] ^= 1
		exchange(t, n.addr(), altered)
	}

	g.add()
	g.settle()
	require.NoError(t, n.regs.Write(testContext(t), 0, 1))
}

// A prober is a layer that doubts addresses, and collects the rumours.
type prober struct {
	port    *stack.Port
	bound   chan netip.AddrPort
	rumours chan netip.AddrPort
}

func (l *prober) Attach(p *stack.Port) error {
	l.port = p
	stack.OnUp(p, func(b layers.Bound) { l.bound <- b.Addr })
	stack.OnUp(p, func(r layers.Rumour) { l.rumours <- r.Peer })
	return nil
}

func TestADoubtBecomesARumourOnlyIfTheProbesGoUnanswered(t *testing.T) {
	t.Parallel()
	cfg := newGroup(t).net
	start := func() (*prober, netip.AddrPort) {
		l := &prober{bound: make(chan netip.AddrPort, 1), rumours: make(chan netip.AddrPort, 2)}
		s, err := stack.New(transport.New(cfg), gossip.New(gossip.Config{}), l)
		require.NoError(t, err)
		require.NoError(t, s.Start())
		t.Cleanup(func() { _ = s.Close() })
		return l, <-l.bound
	}
	doubter, _ := start()
	stuck, answering := start()
	release := make(chan struct{})
	defer close(release)
	require.NoError(t, stuck.port.Post(testContext(t), func() { <-release }))
	mute, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	require.NoError(t, err)
	defer func() { _ = mute.Close() }()
	silent := netip.MustParseAddrPort(mute.LocalAddr().String())

	for range 2 { // by the second rumour, the first doubt of the other has long been settled
		require.NoError(t, doubter.port.Post(testContext(t), func() {
			stack.Down(doubter.port, layers.Doubt{Peer: answering})
			stack.Down(doubter.port, layers.Doubt{Peer: silent})
		}))
		select {
		case about := <-doubter.rumours:
			require.Equal(t, silent, about)
		case <-testContext(t).Done():
			require.Fail(t, "no rumour")
		}
	}
}
