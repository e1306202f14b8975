package raft

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/pilha-go/pilha/view"
)

// maxPeers bounds the table of peers. A third of it is kept for the servers of the configuration.
const maxPeers = 3 * view.MaxMembers

// A peer is another server, of this group or not, that has been heard from lately.
type peer struct {
	id      serverID
	addr    netip.AddrPort
	heardAt int
	isDown  bool // it is known not to be at addr any longer

	hello   *hello // the latest, or nil if there is no recent one
	helloAt int

	answeredAt  int // when it last answered a hello from here, or never
	respondedAt int // when it last responded to an append, a heartbeat or a step of a copy, or never
}

// markDown records that the server is no longer at its address.
func (p *peer) markDown() {
	p.isDown = true
	p.hello = nil
	p.answeredAt = never
	p.respondedAt = never
}

// A peerTable remembers where the other servers are, when they were last heard, and what they said.
type peerTable struct {
	*clock
	all []*peer // sorted by ID
}

func (t *peerTable) search(id serverID) (index int, found bool) {
	return slices.BinarySearchFunc(t.all, id, func(p *peer, id serverID) int { return cmp.Compare(p.id, id) })
}

// find returns a peer, or nil.
func (t *peerTable) find(id serverID) *peer {
	i, found := t.search(id)
	if !found {
		return nil
	}
	return t.all[i]
}

// hear records a sign of life from a server at an address. It returns nil if the table is full.
func (t *peerTable) hear(id serverID, addr netip.AddrPort, isListed bool) *peer {
	i, found := t.search(id)
	if !found {
		if !t.hasRoom(isListed) {
			return nil
		}
		t.all = slices.Insert(t.all, i, &peer{id: id, answeredAt: never, respondedAt: never})
	}
	p := t.all[i]
	if p.addr != addr || p.isDown {
		t.displaceOthers(p, addr)
	}
	p.addr = addr
	p.heardAt = t.now
	p.isDown = false
	return p
}

func (t *peerTable) hasRoom(forListed bool) bool {
	if forListed {
		return len(t.all) < maxPeers
	}
	return len(t.all) < maxPeers-view.MaxMembers
}

// displaceOthers marks as down any other server that was at the address which p has now.
func (t *peerTable) displaceOthers(p *peer, addr netip.AddrPort) {
	for _, other := range t.all {
		if other != p && other.addr == addr {
			other.markDown()
		}
	}
}

// recordHello keeps the hello of a peer that has just been heard.
func (t *peerTable) recordHello(p *peer, h *hello) {
	p.hello = h
	p.helloAt = t.now
	if h.IsAnswer {
		p.answeredAt = t.now
	}
}

// expire forgets old hellos, and the silent peers that the configuration does not list.
func (t *peerTable) expire(config *configuration) {
	for _, p := range t.all {
		if !t.isRecent(p.helloAt) {
			p.hello = nil
		}
	}
	t.all = slices.DeleteFunc(t.all, func(p *peer) bool { return !t.isRecent(p.heardAt) && !config.lists(p.id) })
}

func (t *peerTable) isRecent(tick int) bool { return t.since(tick) < t.timeouts.Hello }

// helloOf returns a server's recent hello, or nil.
func (t *peerTable) helloOf(id serverID) *hello {
	p := t.find(id)
	if p == nil {
		return nil
	}
	return p.hello
}

// hellos returns the recent hellos that match, in the order of their servers' IDs.
func (t *peerTable) hellos(matches func(*hello) bool) []*hello {
	var found []*hello
	for _, p := range t.all {
		if p.hello != nil && matches(p.hello) {
			found = append(found, p.hello)
		}
	}
	return found
}

// firstHello returns the first of those, or nil.
func (t *peerTable) firstHello(matches func(*hello) bool) *hello {
	for _, p := range t.all {
		if p.hello != nil && matches(p.hello) {
			return p.hello
		}
	}
	return nil
}

// exchangesHellos reports whether hellos go both ways between here and a server.
func (t *peerTable) exchangesHellos(id serverID) bool {
	p := t.find(id)
	if p == nil || p.isDown {
		return false
	}
	return p.hello != nil && t.isRecent(p.answeredAt)
}

// hasResponded reports whether a server has lately responded to Raft, or taken part in a copy.
func (t *peerTable) hasResponded(id serverID) bool {
	p := t.find(id)
	return p != nil && t.isRecent(p.respondedAt)
}
