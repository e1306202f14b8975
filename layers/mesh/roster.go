package mesh

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// gossipEvery is how often a process compares its roster with one peer's.
const gossipEvery = time.Second

// An entry is what the group knows of a server.
type entry struct {
	Name    string
	Addr    netip.AddrPort
	Service string
	Process uint64
	Link    view.ID // its incarnation for reliable links; zero until it is open
	Version uint64
	Since   uint64 // the version with which the process began
	Refutes uint64 // the process that it has last found under its name
	Gone    bool
}

func validService(s string) bool {
	return len(s) <= 300 && !strings.ContainsFunc(s, func(r rune) bool { return r <= ' ' || r > '~' })
}

func (e *entry) valid() bool {
	return view.CheckName(e.Name) == nil && e.Addr.IsValid() && validService(e.Service) && e.Version < 1<<62
}

func (e *entry) supersedes(o *entry) bool {
	if e.Version == o.Version && e.Gone != o.Gone {
		return e.Gone
	}
	return cmp.Or(cmp.Compare(e.Version, o.Version), cmp.Compare(e.Process, o.Process)) > 0
}

func (e *entry) peer(id view.ID) layers.Peer {
	return layers.Peer{Member: view.Member{Name: e.Name, ID: id, Addr: e.Addr}, Service: e.Service}
}

// A peer is another server of the group, or one that has gone.
type peer struct {
	entry
	link
	lostAt int // the tick since which it is out of reach
}

func (s *peer) inReach() bool { return s.open != 0 }
func (s *peer) absent() bool  { return s.open == 0 && !s.Gone }
func (s *peer) listed() bool  { return !s.Gone }

type roster struct {
	peers []*peer // by name
}

func (r *roster) search(name string) (int, bool) {
	return slices.BinarySearchFunc(r.peers, name, func(s *peer, name string) int { return strings.Compare(s.Name, name) })
}

func (r *roster) named(name string) *peer {
	if i, ok := r.search(name); ok {
		return r.peers[i]
	}
	return nil
}

func (r *roster) find(is func(*peer) bool) *peer {
	if i := slices.IndexFunc(r.peers, is); i >= 0 {
		return r.peers[i]
	}
	return nil
}

func (r *roster) count(is func(*peer) bool) (n int) {
	for _, s := range r.peers {
		if is(s) {
			n++
		}
	}
	return n
}

func (r *roster) at(addr netip.AddrPort) bool {
	return r.find(func(s *peer) bool { return s.Addr == addr && !s.Gone }) != nil
}

func (r *roster) full() bool { return r.count((*peer).listed) >= view.MaxMembers-1 }

func (l *layer) entries() []entry {
	all := []entry{l.self}
	for _, s := range l.peers {
		all = append(all, s.entry)
	}
	return all
}

// digest leaves out those that have gone, which each process remembers only for a while.
func (l *layer) digest() (sum uint64) {
	for _, e := range l.entries() {
		if !e.Gone {
			sum += xxhash.Sum64String(e.Name) * (2*(e.Version+e.Process) + 1)
		}
	}
	return sum
}

// merge takes in what is newer of the entries, and reports whether any was. The caller
// then publishes.
func (l *layer) merge(entries ...entry) (changed bool) {
	for _, e := range entries {
		if e.valid() && e.Name != l.self.Name && l.adopt(e) {
			changed = true
		}
	}
	if changed {
		l.relink()
		l.save()
	}
	for _, e := range entries {
		if e.valid() && e.Name == l.self.Name && e.supersedes(&l.self) {
			l.refute(e)
		}
	}
	return changed
}

func (l *layer) adopt(e entry) bool {
	s := l.named(e.Name)
	switch {
	case s == nil && e.Gone, s != nil && !e.supersedes(&s.entry), (s == nil || s.Gone) && !e.Gone && l.full():
		return false
	case s == nil:
		if len(l.peers) == 2*view.MaxMembers {
			oldest := slices.MinFunc(slices.DeleteFunc(slices.Clone(l.peers), (*peer).listed), func(a, b *peer) int { return a.lostAt - b.lostAt })
			l.peers = slices.DeleteFunc(l.peers, func(s *peer) bool { return s == oldest })
		}
		i, _ := l.search(e.Name)
		s = &peer{}
		l.peers = slices.Insert(l.peers, i, s)
	}
	if e.Link != s.Link || e.Gone {
		s.link = link{}
	}
	s.entry, s.lostAt = e, l.ticks
	return true
}

// refute answers an entry that says that this process has gone, or that another has its
// name. That other is most likely a predecessor; if it answers in kind, the later of the
// two gives way.
func (l *layer) refute(e entry) {
	if e.Process != l.self.Process && !e.Gone {
		if e.Refutes == l.self.Process && cmp.Or(cmp.Compare(e.Since, l.self.Since), cmp.Compare(e.Process, l.self.Process)) < 0 {
			l.refuse("the server at %s is named %s too", e.Addr, e.Name)
			return
		}
		l.self.Refutes = e.Process
	}
	if l.opened && !l.self.Gone {
		l.renew(e.Version)
	} else {
		l.self.Version = e.Version + 1
	}
}

// renew gives the process new links to all its peers, under a version above the given one.
func (l *layer) renew(version uint64) {
	l.self.Link, l.self.Version = view.ID(l.random()), version+1
	l.self.Since = cmp.Or(l.self.Since, l.self.Version)
	l.pending, l.openedAt = true, l.ticks
	l.port.Log().Debug("opening links", "version", l.self.Version)
	for _, s := range l.peers {
		if s.inReach() {
			s.lostAt = l.ticks
		}
		s.link = link{}
	}
	l.relink()
	l.save()
	l.greetAround()
	l.publish()
}

// relink has reliable links follow the roster.
func (l *layer) relink() {
	if !l.opened {
		return
	}
	linked := slices.DeleteFunc(slices.Clone(l.peers), func(s *peer) bool { return s.Gone || s.Link == 0 })
	peers := layers.Peers{Self: l.self.Link}
	for _, s := range linked {
		peers.Others = append(peers.Others, s.peer(s.Link).Member)
	}
	stack.Down(l.port, peers)
	for _, s := range linked {
		l.sayHello(s)
	}
}

func (l *layer) sendDigest(s *peer) { l.transmit(s, codec.Header(kindDigest, l.digest())) }

func (l *layer) sendEntries(s *peer, entries []entry) {
	msg := codec.Encode(entries)
	msg.Push(kindEntries)
	l.transmit(s, msg)
}

// spread tells all in reach of one entry, without waiting for gossip.
func (l *layer) spread(e entry) {
	for _, s := range l.peers {
		if s.inReach() {
			l.sendEntries(s, []entry{e})
		}
	}
}

func (l *layer) forget(s *peer) {
	l.port.Log().Info("forgetting a server", "name", s.Name)
	gone := s.entry
	gone.Gone = true
	l.merge(gone)
	l.spread(gone)
	l.publish()
}

func (l *layer) onForget(e view.Forget) {
	var err error
	switch s := l.named(e.Name); {
	case e.Name == l.self.Name || s != nil && s.inReach():
		err = fmt.Errorf("%s is running; stop it first", e.Name)
	case s == nil || s.Gone:
		err = fmt.Errorf("%w named %s", view.ErrNoSuchServer, e.Name)
	default:
		l.forget(s)
	}
	stack.Up(l.port, view.Forgotten{Err: err})
}

// succeed forgets a server in memory whose address has been taken by another, since its
// process must have ended.
func (l *layer) succeed(by *entry) {
	if s := l.find(func(s *peer) bool { return s.absent() && s.Addr == by.Addr && s.Name != by.Name }); s != nil && !l.durable {
		l.forget(s)
	}
}
