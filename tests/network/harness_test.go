package network

import (
	"context"
	"crypto/rand"
	"flag"
	"log/slog"
	"net"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/layers/gossip"
	"github.com/pilha-go/pilha/layers/propagation"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/statetransfer"
	"github.com/pilha-go/pilha/layers/transport"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/tests/internal/short"
	"github.com/pilha-go/pilha/totalorder/sequencer"
	"github.com/pilha-go/pilha/view"
)

// No test may ask a real name server, or leave a goroutine behind.
func TestMain(m *testing.M) {
	flag.Parse()
	short.RunOnly(
		"TestReadWriteAddAndCAS", "TestACallbackCallsBackIntoTheAPI",
		"TestADoubtBecomesARumourOnlyIfTheProbesGoUnanswered",
	)
	net.DefaultResolver = &net.Resolver{PreferGo: true, Dial: dialNameServer}
	// A probe of a dead peer waits for its own timer, 2 s at most, which Shutdown does not stop.
	goleak.VerifyTestMain(m, goleak.IgnoreTopFunction("github.com/hashicorp/memberlist.(*Memberlist).probeNode"))
}

// testContext returns a context that only a failing test outlasts.
func testContext(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	return ctx
}

type node struct {
	*stack.Stack
	t     *testing.T
	panel *control.Panel
	regs  *register.Array
}

type group struct {
	t     *testing.T
	net   transport.Config
	seeds []string // in place of the first node's address
	nodes []*node
}

func newGroup(t *testing.T) *group {
	return &group{t: t, net: transport.Config{Bind: "127.0.0.1:0", Group: rand.Text()}}
}

// declare returns a founder or, after that, a joiner. The extra layers go on the order.
func (g *group) declare(extra ...stack.Layer) *node {
	g.t.Helper()
	seeds := g.seeds
	if seeds == nil && len(g.nodes) > 0 {
		seeds = []string{g.nodes[0].addr()}
	}
	n := &node{t: g.t, panel: control.New(), regs: register.New(register.Config{Size: 0})}
	layers := append([]stack.Layer{
		transport.New(g.net), gossip.New(gossip.Config{Seeds: seeds}), reliable.New(), vsync.New(vsync.Config{}),
		n.panel, sequencer.New(), statetransfer.New(),
	}, extra...)
	var err error
	logger := slog.New(slog.NewTextHandler(g.t.Output(), nil))
	n.Stack, err = stack.NewWith(stack.Options{Logger: logger}, append(layers, propagation.Atomic(), n.regs)...)
	require.NoError(g.t, err)
	return n
}

func (g *group) add(extra ...stack.Layer) *node {
	g.t.Helper()
	n := g.declare(extra...)
	require.NoError(g.t, n.Start())
	g.t.Cleanup(func() { _ = n.Close() })
	g.nodes = append(g.nodes, n)
	return n
}

func (n *node) await(ok func(control.Status) bool) control.Status {
	n.t.Helper()
	s, err := n.panel.Await(testContext(n.t), ok)
	require.NoError(n.t, err, "%+v", s)
	return s
}

func (n *node) addr() string {
	return n.await(func(s control.Status) bool { return s.Addr.IsValid() }).Addr.String()
}

func (g *group) settle() {
	g.t.Helper()
	for _, n := range g.nodes {
		n.await(func(s control.Status) bool { return s.State == view.Serving && len(s.View.Members) == len(g.nodes) })
	}
}

func groupOf(t *testing.T, size int) *group {
	g := newGroup(t)
	for range size {
		g.add()
	}
	g.settle()
	return g
}
