package peers_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/peers"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
)

// A hosted is the layer in the simulator, which provides discovery itself. It hides the simulator's
// gossip, and declares no guarantee.
type hosted struct{ stack.Layer }

func (h hosted) Attach(p *stack.Port) error {
	stack.OnUp(p, func(layers.Contacts) {})
	stack.OnUp(p, func(layers.Rumour) {})
	return h.Layer.Attach(p)
}

// inverter is a layer that rewrites datagrams.
type inverter struct{}

func (inverter) Attach(p *stack.Port) error {
	invert := func(d layers.Datagram) layers.Datagram {
		data := d.Msg.AppendTo(nil)
		for i := range data {
			data[i] = ^data[i]
		}
		return layers.Datagram{Peer: d.Peer, Msg: stack.NewMessage(data)}
	}
	stack.OnDown(p, func(d layers.Datagram) { stack.Down(p, invert(d)) })
	stack.OnUp(p, func(d layers.Datagram) { stack.Up(p, invert(d)) })
	return nil
}

// simulate returns a group whose processes have their seeds as their list. The one named "odd" has
// an inverter too.
func simulate(seed uint64) *sim.Group {
	var g *sim.Group
	g = sim.NewGroup(sim.Config{Seed: seed}, func(m *sim.Member) (all []stack.Layer) {
		c := m.Command
		var list []netip.AddrPort
		for _, name := range c.Seeds {
			list = append(list, g.Addr(name))
		}
		if c.Name == "odd" {
			all = append(all, inverter{})
		}
		return append(all, hosted{peers.New(peers.Config{Addrs: list})}, reliable.New(),
			vsync.New(vsync.Config{Name: c.Name, Expect: c.Expect}), m.CastTap())
	})
	return g
}

func TestASilentPeerIsDroppedAfterSuspectAfterAndReturns(t *testing.T) {
	for seed := range uint64(20) {
		g := simulate(seed)
		g.StartAll("a", "b", "c")
		require.True(t, g.Settle(time.Minute))
		g.Member("c").Pause()
		dropped := func() bool { return len(g.Member("a").View.Members) == 2 }
		require.False(t, g.RunUntil(500*time.Millisecond, dropped))
		require.True(t, g.RunUntil(time.Second, dropped))
		g.Member("c").Resume()
		require.True(t, g.Settle(time.Minute))
		require.NoError(t, g.Check())
	}
}

func TestMembersWithShortListsMeetAgainAfterAPartition(t *testing.T) {
	for seed := range uint64(5) {
		g := simulate(seed)
		g.Start(sim.Command{Name: "a"})
		for _, pair := range [][]string{{"b", "a"}, {"c", "b"}, {"d", "c"}, {"e", "d"}} {
			g.Start(sim.Command{Name: pair[0], Seeds: pair[1:]})
		}
		require.True(t, g.Settle(time.Minute))
		g.Partition([]string{"a", "b"}, []string{"c", "d", "e"})
		g.Run(time.Minute)
		require.Len(t, g.Member("e").View.Members, 3)
		g.Heal()
		require.True(t, g.Settle(time.Minute))
		require.NoError(t, g.Check())
	}
}

func TestThoseWhoCannotReadEachOtherNameThePossibleCause(t *testing.T) {
	g := simulate(1)
	g.StartAll("a", "b", "odd")
	g.Run(10 * time.Second)
	for _, m := range g.Running() {
		assert.Contains(t, m.Status.Reason, "differs from it in a layer that rewrites datagrams", m.Name())
	}
	assert.Len(t, g.Running(), 3)
}
