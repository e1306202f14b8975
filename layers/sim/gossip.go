package sim

import (
	"net/netip"
	"slices"
	"time"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

// rumourAfter is how long simulated gossip takes to give a process up by itself.
const rumourAfter = 3 * time.Second

// pings is how many packets a probe sends.
const pings = 3

// gossipState models what memberlist tells a process, not how it finds out:
// addresses spread from neighbour to neighbour, and one that answers neither
// directly nor through a third process is rumoured dead.
type gossipState struct {
	seeds []netip.AddrPort // as they have last resolved
	known []*acquaintance
}

type acquaintance struct {
	host   *host
	silent time.Duration
}

// Rumour has gossip tell the process, rightly or not, that the named one is
// dead.
func (n *Node) Rumour(about string) { n.hearRumour(n.sim.host(about)) }

func (n *Node) hearRumour(about *host) {
	n.sim.Logf("rumour at %s about %s", n.Name(), about.name)
	n.input(func() { stack.Up(n.port, layers.Rumour{Peer: about.addr}) })
}

// Refused tells the process, wrongly, that nothing listens at the named one's
// address, as a firewall might. It suspects that one at once.
func (n *Node) Refused(by string) {
	n.sim.Logf("false refusal at %s by %s", n.Name(), by)
	if c := n.connTo(n.sim.host(by)); c != nil {
		n.sim.falselyRefused = true
		c.fail(layers.Vacant, "connection refused")
	}
}

func (n *Node) resolveSeeds() (addrs []netip.AddrPort) {
	for _, name := range n.seeds {
		addrs = append(addrs, n.sim.Addr(name))
	}
	return addrs
}

func (n *Node) contacts() layers.Contacts {
	c := layers.Contacts{Seeded: len(n.seeds) > 0, Seeds: n.gossip.seeds}
	for _, a := range n.gossip.known {
		c.Others = append(c.Others, a.host.addr)
	}
	return c
}

func (s *Sim) talk(a, b *host) bool {
	return a != b && a.up() && b.up() && !a.node.paused && !b.node.paused &&
		!s.path(a, b).cut && !s.path(b, a).cut
}

// probe is answered by a process that can talk at any time before the timeout. On a
// throttled path it waits behind the data.
func (n *Node) probe(d layers.Doubt) {
	s, h := n.sim, n.sim.byAddr[d.Peer]
	if h == nil {
		return
	}
	trip := func(p *path) time.Duration { return p.delay + max(0, p.busy-s.now) }
	out, back := s.path(n.host, h), s.path(h, n.host)
	lost := true
	for range pings {
		lost = lost && (s.loses(out) || s.loses(back))
	}
	answers := func() bool {
		return !lost && s.talk(n.host, h) && trip(out)+trip(back) < n.timeouts.Probe
	}
	if !answers() {
		s.After(n.timeouts.Probe, func() {
			if n.up && !answers() {
				n.hearRumour(h)
			}
		})
	}
}

func (n *Node) knows(h *host) bool {
	return slices.ContainsFunc(n.gossip.known, func(a *acquaintance) bool { return a.host == h })
}

func (n *Node) hearGossip() {
	s, seeds := n.sim, n.resolveSeeds()
	changed := !slices.Equal(seeds, n.gossip.seeds)
	n.gossip.seeds = seeds
	introduced := func(h *host) bool {
		directly := slices.Contains(seeds, h.addr) || n.connTo(h) != nil || h.node.knows(n.host)
		tellsOfIt := func(a *acquaintance) bool { return s.talk(n.host, a.host) && a.host.node.knows(h) }
		return directly || slices.ContainsFunc(n.gossip.known, tellsOfIt)
	}
	for _, h := range s.hosts {
		if !n.knows(h) && s.talk(n.host, h) && introduced(h) {
			n.gossip.known, changed = append(n.gossip.known, &acquaintance{host: h}), true
		}
	}
	n.gossip.known = slices.DeleteFunc(n.gossip.known, func(a *acquaintance) bool {
		relays := func(via *host) bool { return s.talk(n.host, via) && s.talk(via, a.host) }
		if s.talk(n.host, a.host) || slices.ContainsFunc(s.hosts, relays) {
			a.silent = 0
			return false
		}
		if a.silent += patrolEvery; a.silent < rumourAfter {
			return false
		}
		n.hearRumour(a.host)
		changed = true
		return true
	})
	if changed {
		contacts := n.contacts()
		n.input(func() { stack.Up(n.port, contacts) })
	}
}
