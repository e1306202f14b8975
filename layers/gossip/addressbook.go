package gossip

import (
	"maps"
	"net/netip"
	"slices"
	"sync"

	"github.com/hashicorp/memberlist"

	"github.com/pilha-go/pilha/internal/address"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/view"
)

// maxAlive bounds the processes that the address book follows.
const maxAlive = 4 * view.MaxMembers

// An addressBook holds the addresses that gossip knows of. Memberlist's callbacks, the seed
// resolver and the stack all write to it, so its methods never block.
type addressBook struct {
	self       netip.AddrPort
	changed    chan struct{} // there is something to tell the stack
	dialWanted chan struct{} // there may be somebody new to dial

	mu      sync.Mutex
	alive   map[string]netip.AddrPort          // by memberlist's name
	meta    map[string]membership.Announcement // of those in alive that have made one
	dead    []netip.AddrPort                   // since the last takeChanges
	seeds   []netip.AddrPort
	problem string        // why some seeds do not resolve
	peers   []view.Member // as in the last layers.Peers
}

func newAddressBook(self netip.AddrPort) *addressBook {
	return &addressBook{
		self:       self,
		changed:    make(chan struct{}, 1),
		dialWanted: make(chan struct{}, 1),
		alive:      map[string]netip.AddrPort{},
		meta:       map[string]membership.Announcement{},
	}
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (b *addressBook) NotifyJoin(n *memberlist.Node) {
	ip, ok := netip.AddrFromSlice(n.Addr)
	addr := netip.AddrPortFrom(ip.Unmap(), n.Port)
	b.mu.Lock()
	defer b.mu.Unlock()
	if ok && addr != b.self && len(b.alive) < maxAlive {
		b.alive[n.Name] = addr
		b.noteMeta(n)
		signal(b.changed)
	}
}

func (b *addressBook) NotifyLeave(n *memberlist.Node) {
	b.mu.Lock()
	defer b.mu.Unlock()
	addr, known := b.alive[n.Name]
	delete(b.alive, n.Name)
	if _, announced := b.meta[n.Name]; announced {
		delete(b.meta, n.Name)
		signal(b.changed)
	}
	// The end of a process says nothing about its successor at that address.
	if known && !slices.Contains(b.aliveAddrs(), addr) {
		if len(b.dead) == maxAlive {
			b.dead = b.dead[1:]
		}
		b.dead = append(b.dead, addr)
		signal(b.changed)
		signal(b.dialWanted)
	}
}

func (b *addressBook) NotifyUpdate(n *memberlist.Node) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if _, known := b.alive[n.Name]; known {
		b.noteMeta(n)
		signal(b.changed)
	}
}

// noteMeta keeps a process's announcement. The caller holds b.mu.
func (b *addressBook) noteMeta(n *memberlist.Node) {
	if announcement, ok := decodeMeta(n.Meta); ok {
		b.meta[n.Name] = announcement
	}
}

// announcements returns those of the processes that are alive.
func (b *addressBook) announcements() (news membership.Announcements) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(b.meta)) {
		news.All = append(news.All, membership.Announced{Addr: b.alive[name], Announcement: b.meta[name]})
	}
	return news
}

// aliveAddrs returns the sorted addresses of the processes that are alive. The caller holds b.mu.
func (b *addressBook) aliveAddrs() []netip.AddrPort {
	return address.Distinct(slices.Collect(maps.Values(b.alive)))
}

func (b *addressBook) setSeeds(seeds []netip.AddrPort, problem string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if problem != b.problem || !slices.Equal(seeds, b.seeds) {
		b.seeds, b.problem = seeds, problem
		signal(b.changed)
		signal(b.dialWanted)
	}
}

func (b *addressBook) setPeers(peers []view.Member) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.peers = peers
	signal(b.dialWanted)
}

// hasNoPeers reports whether the process is in no view with others.
func (b *addressBook) hasNoPeers() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.peers) == 0
}

// missing returns the seeds and peers that gossip does not believe alive.
func (b *addressBook) missing() []netip.AddrPort {
	b.mu.Lock()
	defer b.mu.Unlock()
	alive := b.aliveAddrs()
	addrs := slices.Clone(b.seeds)
	for _, m := range b.peers {
		addrs = append(addrs, m.Addr)
	}
	return slices.DeleteFunc(address.Distinct(addrs), func(a netip.AddrPort) bool {
		return a == b.self || slices.Contains(alive, a)
	})
}

// takeChanges returns the contacts, and the addresses that have died since the last call.
func (b *addressBook) takeChanges() (layers.Contacts, []netip.AddrPort) {
	b.mu.Lock()
	defer b.mu.Unlock()
	dead := b.dead
	b.dead = nil
	return layers.Contacts{Seeds: b.seeds, Others: b.aliveAddrs(), Problem: b.problem}, dead
}
