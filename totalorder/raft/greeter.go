package raft

import (
	"net/netip"
	"slices"

	"github.com/pilha-go/pilha/internal/address"
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
)

// A greeter sends this process's hellos.
type greeter struct {
	*environment
	store     *store
	cluster   *cluster
	network   *network
	node      *node
	reports   *reportTable
	bootstrap *bootstrap

	serial uint64
}

// greetAround greets those from whom this process may learn something.
func (g *greeter) greetAround() {
	var targets []netip.AddrPort
	if g.self.admitted && g.node.hasLeader() {
		targets = g.nextOutsider()
	} else {
		targets = g.everyKnownAddress()
	}
	for _, s := range g.cluster.config.Servers {
		if !g.cluster.isLinked(&s) {
			targets = append(targets, g.cluster.addrOf(s.ID))
		}
	}
	for _, addr := range address.Distinct(targets) {
		g.greet(addr)
	}
}

func (g *greeter) contacts() []netip.AddrPort {
	return slices.Concat(g.cluster.contacts.Seeds, g.cluster.contacts.Others)
}

// nextOutsider returns at most one address outside the group, a different one at each tick. While all
// is well, a process only looks for a rival group.
func (g *greeter) nextOutsider() []netip.AddrPort {
	outsiders := address.Distinct(slices.DeleteFunc(g.contacts(), g.cluster.config.hasServerAt))
	if len(outsiders) == 0 {
		return nil
	}
	return []netip.AddrPort{outsiders[g.now%len(outsiders)]}
}

func (g *greeter) everyKnownAddress() []netip.AddrPort {
	all := g.contacts()
	for _, p := range g.cluster.peers.all {
		all = append(all, p.addr)
	}
	if h := g.cluster.bestInformed(); h != nil {
		for _, s := range h.Config.Servers {
			all = append(all, s.Addr)
		}
	}
	return all
}

// greet sends a hello that asks for an answer.
func (g *greeter) greet(addr netip.AddrPort) { g.send(addr, g.newHello()) }

// answer sends a hello that asks for none.
func (g *greeter) answer(addr netip.AddrPort) {
	h := g.newHello()
	h.IsAnswer = true
	g.send(addr, h)
}

func (g *greeter) newHello() hello {
	g.serial++
	h := hello{
		From:        g.self.member,
		Server:      g.self.server,
		Process:     g.self.id,
		Serial:      g.serial,
		Supports:    level.Announce(g.self.supportedLevel),
		Group:       g.self.group,
		DiskStalled: g.store.disk.health.isStalled(),
	}
	if g.self.group == 0 {
		g.bootstrap.describe(&h)
	} else {
		g.describeGroup(&h)
	}
	return h
}

func (g *greeter) describeGroup(h *hello) {
	h.Leader = g.node.leader
	if g.cluster.storedConfig.Version == 0 {
		return
	}
	h.Config = &g.cluster.storedConfig
	h.Last = g.store.log.last()
	if !g.self.switchingGroup { // otherwise the term is already the next group's
		h.Term = g.store.hard.term
		h.Committed = g.cluster.configAt
	}
}

// send adds what concerns the server at that address, and sends the hello.
func (g *greeter) send(addr netip.AddrPort, h hello) {
	for _, p := range g.cluster.peers.all {
		if p.addr != addr {
			continue
		}
		if g.store.loans.refuses(p.id) {
			h.CopyGivenUp = true
		}
		if g.reports.isOwedSnapshot(g.cluster.config.find(p.id)) {
			h.OfferedSnapshot = g.store.snapshotIndex()
		}
		if g.isJoinerBelowLevel(p.hello) {
			h.Config = nil
		}
	}
	msg := codec.Encode(h)
	msg.Push(kindHello)
	g.network.sendTo(addr, msg)
}

// isJoinerBelowLevel reports whether the feature level has risen while a server of an earlier release
// was joining. That server compares the group's settings only when it takes the group up. So it is
// greeted without the configuration, gives the group up for lost, starts again, and then refuses it.
func (g *greeter) isJoinerBelowLevel(h *hello) bool {
	if h == nil {
		return false
	}
	isJoining := h.Group == g.self.group && !h.hasState()
	return isJoining && h.Supports.Level() < g.cluster.config.level()
}
