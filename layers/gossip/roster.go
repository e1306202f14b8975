package gossip

import (
	"maps"
	"net/netip"
	"slices"
	"sync"

	"github.com/hashicorp/memberlist"

	"github.com/pilha-go/pilha/internal/address"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/view"
)

// maxAlive bounds the processes that the roster follows.
const maxAlive = 4 * view.MaxMembers

// A roster is where memberlist's callbacks, the resolver and the stack meet.
// Its methods never block.
type roster struct {
	self   netip.AddrPort
	news   chan struct{} // there is something to tell the stack
	wanted chan struct{} // there may be somebody new to dial

	mu      sync.Mutex
	alive   map[string]netip.AddrPort // by memberlist's name
	dead    []netip.AddrPort
	seeds   []netip.AddrPort
	problem string
	peers   []view.Member
}

func newRoster(self netip.AddrPort) *roster {
	return &roster{
		self: self, alive: map[string]netip.AddrPort{},
		news: make(chan struct{}, 1), wanted: make(chan struct{}, 1),
	}
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (r *roster) NotifyJoin(n *memberlist.Node) {
	ip, ok := netip.AddrFromSlice(n.Addr)
	addr := netip.AddrPortFrom(ip.Unmap(), n.Port)
	r.mu.Lock()
	defer r.mu.Unlock()
	if ok && addr != r.self && len(r.alive) < maxAlive {
		r.alive[n.Name] = addr
		signal(r.news)
	}
}

func (r *roster) NotifyLeave(n *memberlist.Node) {
	r.mu.Lock()
	defer r.mu.Unlock()
	addr, known := r.alive[n.Name]
	delete(r.alive, n.Name)
	// The end of a process says nothing about its successor at that address.
	if known && !slices.Contains(r.addresses(), addr) {
		r.dead = append(r.dead[max(0, len(r.dead)+1-maxAlive):], addr)
		signal(r.news)
		signal(r.wanted)
	}
}

func (*roster) NotifyUpdate(*memberlist.Node) {}

func (r *roster) addresses() []netip.AddrPort {
	return address.Distinct(slices.Collect(maps.Values(r.alive)))
}

func (r *roster) setSeeds(seeds []netip.AddrPort, problem string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if problem != r.problem || !slices.Equal(seeds, r.seeds) {
		r.seeds, r.problem = seeds, problem
		signal(r.news)
		signal(r.wanted)
	}
}

func (r *roster) setPeers(peers []view.Member) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.peers = peers
	signal(r.wanted)
}

// lonely reports whether the process is in no view with others.
func (r *roster) lonely() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.peers) == 0
}

// missing returns the seeds and peers that gossip does not believe alive.
func (r *roster) missing() []netip.AddrPort {
	r.mu.Lock()
	defer r.mu.Unlock()
	addrs, alive := slices.Clone(r.seeds), r.addresses()
	for _, m := range r.peers {
		addrs = append(addrs, m.Addr)
	}
	return slices.DeleteFunc(address.Distinct(addrs), func(a netip.AddrPort) bool {
		return a == r.self || slices.Contains(alive, a)
	})
}

func (r *roster) takeNews() (layers.Contacts, []netip.AddrPort) {
	r.mu.Lock()
	defer r.mu.Unlock()
	dead := r.dead
	r.dead = nil
	return layers.Contacts{Seeds: r.seeds, Others: r.addresses(), Problem: r.problem}, dead
}
