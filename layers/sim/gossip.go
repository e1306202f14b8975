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
	known []*contact
}

type contact struct {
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

// canTalk reports whether two hosts run processes that can hear each other.
func (s *Sim) canTalk(a, b *host) bool {
	if a == b || !a.awake() || !b.awake() {
		return false
	}
	return !s.path(a, b).cut && !s.path(b, a).cut
}

// probe stands in for gossip's probe of a doubted peer. The peer passes if it can answer when the
// probe is sent, or when it times out. On a throttled path, the probe waits behind the data.
func (n *Node) probe(d layers.Doubt) {
	s := n.sim
	h := s.byAddr[d.Peer]
	if h == nil {
		return
	}
	trip := func(p *path) time.Duration { return p.delay + max(0, p.busy-s.now) }
	out, back := s.path(n.host, h), s.path(h, n.host)
	lost := true // every ping, or its answer
	for range pings {
		lost = lost && (s.loses(out) || s.loses(back))
	}
	answers := func() bool {
		return !lost && s.canTalk(n.host, h) && trip(out)+trip(back) < n.timeouts.Probe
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
	return slices.ContainsFunc(n.gossip.known, func(c *contact) bool { return c.host == h })
}

// hearGossip runs at each poll, and tells the process if its contacts have changed.
func (n *Node) hearGossip() {
	seeds := n.resolveSeeds()
	seedsMoved := !slices.Equal(seeds, n.gossip.seeds)
	n.gossip.seeds = seeds
	found := n.findContacts()
	lost := n.dropSilentContacts()
	if seedsMoved || found || lost {
		contacts := n.contacts()
		n.input(func() { stack.Up(n.port, contacts) })
	}
}

// findContacts adds the processes that this one has come to hear of, and reports whether there are any.
func (n *Node) findContacts() (found bool) {
	s := n.sim
	introduced := func(h *host) bool {
		directly := slices.Contains(n.gossip.seeds, h.addr) || n.connTo(h) != nil || h.node.knows(n.host)
		tellsOfIt := func(c *contact) bool { return s.canTalk(n.host, c.host) && c.host.node.knows(h) }
		return directly || slices.ContainsFunc(n.gossip.known, tellsOfIt)
	}
	for _, h := range s.hosts {
		if !n.knows(h) && s.canTalk(n.host, h) && introduced(h) {
			n.gossip.known = append(n.gossip.known, &contact{host: h})
			found = true
		}
	}
	return found
}

// dropSilentContacts gives up the contacts that have been out of reach for rumourAfter, with a
// rumour for each. It reports whether there are any.
func (n *Node) dropSilentContacts() (lost bool) {
	s := n.sim
	n.gossip.known = slices.DeleteFunc(n.gossip.known, func(c *contact) bool {
		relays := func(via *host) bool { return s.canTalk(n.host, via) && s.canTalk(via, c.host) }
		if s.canTalk(n.host, c.host) || slices.ContainsFunc(s.hosts, relays) {
			c.silent = 0
			return false
		}
		c.silent += pollEvery
		if c.silent < rumourAfter {
			return false
		}
		n.hearRumour(c.host)
		lost = true
		return true
	})
	return lost
}
