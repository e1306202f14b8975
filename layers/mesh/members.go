package mesh

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/pilha-go/pilha/view"
)

// maxPeers bounds the member list, tombstones included.
const maxPeers = 2 * view.MaxMembers

// A memberList is every server that this process knows of. It sends nothing.
type memberList struct {
	self  entry
	peers []*peer // sorted by name
}

func (m *memberList) search(name string) (index int, found bool) {
	return slices.BinarySearchFunc(m.peers, name, func(p *peer, name string) int {
		return strings.Compare(p.Name, name)
	})
}

// byName returns the peer of that name, even if it is gone, or nil.
func (m *memberList) byName(name string) *peer {
	if i, found := m.search(name); found {
		return m.peers[i]
	}
	return nil
}

// byLink returns the peer at the other end of a reliable link, or nil.
func (m *memberList) byLink(id view.ID) *peer {
	return m.find(func(p *peer) bool { return p.LinkID == id && !p.Gone })
}

// bySession returns the peer at the other end of an open session, or nil.
func (m *memberList) bySession(id view.ID) *peer {
	return m.find(func(p *peer) bool { return p.link.session.id == id && p.inReach() })
}

func (m *memberList) hasPeerAt(addr netip.AddrPort) bool {
	return m.find(func(p *peer) bool { return p.Addr == addr && !p.Gone }) != nil
}

func (m *memberList) find(matches func(*peer) bool) *peer {
	for _, p := range m.peers {
		if matches(p) {
			return p
		}
	}
	return nil
}

func (m *memberList) filter(matches func(*peer) bool) []*peer {
	var found []*peer
	for _, p := range m.peers {
		if matches(p) {
			found = append(found, p)
		}
	}
	return found
}

func (m *memberList) count(matches func(*peer) bool) int {
	n := 0
	for _, p := range m.peers {
		if matches(p) {
			n++
		}
	}
	return n
}

// entries returns the whole list, with this process's entry first.
func (m *memberList) entries() []entry {
	all := []entry{m.self}
	for _, p := range m.peers {
		all = append(all, p.entry)
	}
	return all
}

// digest returns a hash of the list that does not depend on its order. It leaves out the tombstones,
// because each process keeps those only while it has room.
func (m *memberList) digest() uint64 {
	var sum uint64
	for _, e := range m.entries() {
		if !e.Gone {
			sum += xxhash.Sum64String(e.Name) * (2*(e.Version+e.Process) + 1)
		}
	}
	return sum
}

// correction returns what the process that has sent its own entry e must hear: the entry that
// supersedes e, or this process's own if the two have the same name. Otherwise it returns nil.
func (m *memberList) correction(e *entry) []entry {
	if p := m.byName(e.Name); p != nil && p.supersedes(e) {
		return []entry{p.entry}
	}
	if e.Name == m.self.Name {
		return []entry{m.self}
	}
	return nil
}

// hasRoomFor reports whether the name is listed already, or the group may have one more server.
func (m *memberList) hasRoomFor(name string) bool {
	if p := m.byName(name); p != nil && p.listed() {
		return true
	}
	return m.count((*peer).listed)+1 < view.MaxMembers
}

// objection says why the list cannot take a newcomer, or returns "".
func (m *memberList) objection(newcomer *entry) string {
	nameTakenAt := func(addr netip.AddrPort) string {
		return "the server at " + addr.String() + " is named " + newcomer.Name + " too"
	}
	if newcomer.Name == m.self.Name {
		return nameTakenAt(m.self.Addr)
	}
	namesake := m.byName(newcomer.Name)
	if namesake != nil && namesake.inReach() && namesake.Addr != newcomer.Addr {
		return nameTakenAt(namesake.Addr)
	}
	if !m.hasRoomFor(newcomer.Name) {
		return "the group has as many servers as it may; FORGET one that is absent"
	}
	return ""
}

// merge takes in other servers' entries at the tick now, and reports whether any of them was news.
func (m *memberList) merge(entries []entry, now int) (changed bool) {
	for _, e := range entries {
		if e.valid() && e.Name != m.self.Name && m.isNews(&e) {
			m.put(e, now)
			changed = true
		}
	}
	return changed
}

// isNews reports whether the list should take another server's entry.
func (m *memberList) isNews(e *entry) bool {
	known := m.byName(e.Name)
	if known != nil && !e.supersedes(&known.entry) {
		return false
	}
	if e.Gone {
		return known != nil // a tombstone is only of use in place of an entry
	}
	return m.hasRoomFor(e.Name)
}

// put adds or replaces an entry. If the server has a new link or is gone, its session ends.
func (m *memberList) put(e entry, now int) {
	p := m.byName(e.Name)
	if p == nil {
		p = m.insert(e.Name)
	}
	if e.LinkID != p.LinkID || e.Gone {
		p.link = link{}
	}
	p.entry = e
	p.lostAt = now
}

// insert adds an empty peer at the place for a name.
func (m *memberList) insert(name string) *peer {
	if len(m.peers) == maxPeers {
		m.dropOldestTombstone()
	}
	p := &peer{}
	i, _ := m.search(name)
	m.peers = slices.Insert(m.peers, i, p)
	return p
}

// dropOldestTombstone makes room in a full list, of which at least half is tombstones.
func (m *memberList) dropOldestTombstone() {
	tombstones := m.filter(func(p *peer) bool { return p.Gone })
	oldest := slices.MinFunc(tombstones, func(a, b *peer) int { return cmp.Compare(a.lostAt, b.lostAt) })
	m.peers = slices.DeleteFunc(m.peers, func(p *peer) bool { return p == oldest })
}

// renewSelf gives this process a new link ID and the given version, which ends all its sessions.
func (m *memberList) renewSelf(linkID view.ID, version uint64, now int) {
	m.self.LinkID = linkID
	m.self.Version = version
	if m.self.FirstVersion == 0 {
		m.self.FirstVersion = version
	}
	for _, p := range m.peers {
		if p.inReach() {
			p.lostAt = now
		}
		p.link = link{}
	}
}

// reachesMajority reports whether this process and those in reach outnumber the absent.
func (m *memberList) reachesMajority() bool {
	return m.count((*peer).inReach)+1 > m.count((*peer).absent)
}

// restore fills the list from a stored one, whose first entry is that of the server which stored it.
func (m *memberList) restore(stored []entry, now int) {
	for _, e := range stored {
		if e.Name == m.self.Name {
			m.self.Version = e.Version + 1
		} else if e.valid() && m.isNews(&e) {
			m.put(e, now)
		}
	}

	// If the server has been renamed, its state goes on under the new name, and the old name is gone.
	former := stored[0]
	former.Gone = true
	if former.Name != m.self.Name && m.isNews(&former) {
		m.put(former, now)
	}
}
