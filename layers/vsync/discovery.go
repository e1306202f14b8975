package vsync

import (
	"net/netip"
	"slices"

	"github.com/pilha-go/pilha/internal/address"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/view"
)

const (
	// maxNeighbours bounds the processes whose last hello is kept.
	maxNeighbours = 2 * view.MaxMembers
	// maxFormer bounds the addresses of former members that are still dialled.
	maxFormer = 32
)

// never is the neighbour.answeredAt of a process that has answered no hello.
const never = -1

// discovery knows the processes that share no view with this one: where to send hellos, and what
// each has last said.
type discovery struct {
	proc *process

	contacts  membership.Contacts  // the seeds and gossip's addresses, and how the links to them fare
	strangers membership.Strangers // servers that keep their state on disk
	former    []netip.AddrPort     // of those who were in a view with this process, the latest last

	serial     uint64       // counts the hellos that this process has sent
	neighbours []*neighbour // sorted by address, and recorded only while this process is outside
}

// A neighbour is the last hello that was heard from one address.
type neighbour struct {
	hello
	heardAt    int // the tick at which that hello arrived
	answeredAt int // the tick at which the process last answered a hello from here, or never
}

// record keeps a hello as the last from its address, and returns that neighbour. It returns nil if a
// later hello has overtaken this one, or if there is no room for another neighbour.
func (d *discovery) record(h hello) *neighbour {
	i, isKnown := d.search(h.From.Addr)
	if !isKnown {
		if len(d.neighbours) >= maxNeighbours {
			return nil
		}
		d.neighbours = slices.Insert(d.neighbours, i, &neighbour{hello: h, answeredAt: never})
	}
	n := d.neighbours[i]
	if h.RunID != n.RunID {
		n.answeredAt = never // Another process has taken the address.
	} else if h.Serial < n.Serial {
		return nil
	}
	n.hello = h
	n.heardAt = d.proc.ticks
	if h.Answer {
		n.answeredAt = d.proc.ticks
	}
	return n
}

// search returns where the neighbour at an address is, or would be inserted.
func (d *discovery) search(addr netip.AddrPort) (index int, found bool) {
	return slices.BinarySearchFunc(d.neighbours, addr, func(n *neighbour, addr netip.AddrPort) int {
		return n.From.Addr.Compare(addr)
	})
}

// at returns the neighbour at an address, or nil.
func (d *discovery) at(addr netip.AddrPort) *neighbour {
	i, found := d.search(addr)
	if !found {
		return nil
	}
	return d.neighbours[i]
}

// reaches reports whether hellos have lately gone both ways between this process and an address.
func (d *discovery) reaches(addr netip.AddrPort) bool {
	n := d.at(addr)
	if n == nil || n.answeredAt == never {
		return false
	}
	return d.proc.ticks-n.answeredAt < d.proc.timeouts.Hello
}

func (d *discovery) addressesInReach() []netip.AddrPort {
	var addrs []netip.AddrPort
	for _, n := range d.neighbours {
		if d.reaches(n.From.Addr) {
			addrs = append(addrs, n.From.Addr)
		}
	}
	return addrs
}

// expire forgets the neighbours that have fallen silent.
func (d *discovery) expire() {
	d.neighbours = slices.DeleteFunc(d.neighbours, func(n *neighbour) bool {
		return d.proc.ticks-n.heardAt >= d.proc.timeouts.Hello
	})
}

func (d *discovery) forget(addr netip.AddrPort) {
	if i, found := d.search(addr); found {
		d.neighbours = slices.Delete(d.neighbours, i, i+1)
	}
}

func (d *discovery) forgetAll() { d.neighbours = nil }

// addFormer remembers the address of a process that no longer shares a view with this one. It drops
// the oldest such address if there are too many.
func (d *discovery) addFormer(addr netip.AddrPort) {
	d.former = slices.DeleteFunc(d.former, func(a netip.AddrPort) bool { return a == addr })
	excess := max(0, len(d.former)+1-maxFormer)
	d.former = append(d.former[excess:], addr)
}

// unseeded reports whether this process was started without seeds.
func (d *discovery) unseeded() bool { return !d.contacts.Seeded }

// knownAddresses returns every address at which another process may be. It may have duplicates.
func (d *discovery) knownAddresses() []netip.AddrPort {
	return slices.Concat(d.contacts.Seeds, d.contacts.Others, d.former)
}

// targetsInView returns where a process in a view sends hellos at this tick.
func (d *discovery) targetsInView(peers *participants) []netip.AddrPort {
	isOutside := func(addr netip.AddrPort) bool {
		return !slices.ContainsFunc(peers.inView, func(p *peer) bool { return p.Addr == addr })
	}
	// A process without seeds that has restarted must hear of the group before it bootstraps another.
	targets := filter(peers.config.Unseeded, isOutside)

	// The other addresses outside the view take turns, one at each tick.
	others := address.Distinct(filter(d.knownAddresses(), isOutside))
	if len(others) > 0 {
		targets = append(targets, others[d.proc.ticks%len(others)])
	}
	// A suspect may have gone on to a view without this process.
	for _, p := range peers.inView {
		if p.suspected() {
			targets = append(targets, p.Addr)
		}
	}
	// Only its answers show that a witness is in reach.
	for _, w := range peers.witnesses {
		targets = append(targets, w.Addr)
	}
	return targets
}

// seedTrouble says which seeds cannot be reached and why, after a semicolon.
func (d *discovery) seedTrouble() string {
	heardNobody := len(d.neighbours) == 0
	return d.strangers.Objection(d.proc.port.Now()) + d.contacts.Trouble(d.proc.self.Addr, heardNobody)
}
