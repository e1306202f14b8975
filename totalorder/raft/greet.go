package raft

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/pilha-go/pilha/internal/address"
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const (
	maxPeers = 3 * view.MaxMembers
	// never is a tick that is long past.
	never = -1 << 30
)

// A greeting says who a process is and what it knows. Greetings are how servers
// find their group or found one, and find each other again at new addresses.
type greeting struct {
	From     view.Member
	Identity identity
	Process  uint64
	Serial   uint64 // counts the process's greetings, which may overtake each other
	Answer   bool
	Supports level.Announcement `msgpack:",omitempty"`

	Group     view.GroupID
	Roster    *roster // the latest that it has stored, if any
	Last      place   // of its log
	Leader    identity
	Term      uint64
	Committed place  // an entry that is, at or after its latest roster
	Stalled   bool   `msgpack:",omitempty"` // its disk does not answer
	Outpaced  bool   `msgpack:",omitempty"` // the sender has just given up bringing the receiver up to date
	Snapshot  uint64 `msgpack:",omitempty"` // the index of a leader's, if it is offering that to shorten the receiver's log

	// From a process without a group.
	Profile  stack.Settings
	Expect   int
	Starts   uint64
	Restored bool         // it holds a backup
	Ready    bool         // it has Expect processes in reach
	Attempt  view.GroupID // the founding that it leads
	Promise  view.GroupID // the founding that it is promised to
}

func (g *greeting) valid() bool {
	return g.Identity.valid() && g.From.ID != 0 && view.CheckName(g.From.Name) == nil &&
		(g.Roster == nil || g.Group != 0 && g.Roster.valid())
}

// A peer is another server, of this group or not, that has been heard from lately.
type peer struct {
	identity identity
	addr     netip.AddrPort
	heard    int // in ticks, as are the other times
	down     bool

	greeting    *greeting // the latest, or nil
	greetedAt   int
	answeredAt  int // when it last answered a greeting from here, or -1
	respondedAt int // when it last responded to an append, a heartbeat or a step of a copy, or never
}

// neighbours is what a process knows of the others, apart from the roster.
type neighbours struct {
	process   uint64
	serial    uint64
	contacts  membership.Contacts
	strangers membership.Strangers
	peers     []*peer // by identity
	suspected []view.ID
	metKin    bool // a voter of its group has been heard from
}

func (n *neighbours) search(id identity) (int, bool) {
	return slices.BinarySearchFunc(n.peers, id, func(p *peer, id identity) int { return cmp.Compare(p.identity, id) })
}

func (n *neighbours) peer(id identity) *peer {
	if i, ok := n.search(id); ok {
		return n.peers[i]
	}
	return nil
}

// hear records a sign of life. It returns nil if there are too many peers (there
// is always room for those of the roster), or if the server is alive elsewhere and
// this can only be a copy of it.
func (l *layer) hear(id identity, addr netip.AddrPort) *peer {
	if s := l.roster.find(id); s != nil && s.Addr != addr && l.linked(s) {
		return nil
	}
	i, known := l.search(id)
	if !known {
		if len(l.peers) >= maxPeers || len(l.peers) >= maxPeers-view.MaxMembers && l.roster.find(id) == nil {
			return nil
		}
		l.peers = slices.Insert(l.peers, i, &peer{identity: id, answeredAt: -1, respondedAt: never})
	}
	p := l.peers[i]
	if p.addr != addr || p.down {
		for _, o := range l.peers {
			if o.addr == addr && o != p {
				o.lose()
			}
		}
	}
	p.addr, p.heard, p.down = addr, l.ticks, false
	return p
}

// lose records that the server is no longer at its address.
func (p *peer) lose() {
	p.down, p.greeting = true, nil
	p.answeredAt, p.respondedAt = -1, never
}

func (l *layer) forgetPeers() {
	for _, p := range l.peers {
		if l.ticks-p.greetedAt >= l.timeouts.Greeting {
			p.greeting = nil
		}
	}
	l.peers = slices.DeleteFunc(l.peers, func(p *peer) bool {
		return l.ticks-p.heard >= l.timeouts.Greeting && l.roster.find(p.identity) == nil
	})
}

func (l *layer) addrOf(id identity) netip.AddrPort {
	if p := l.peer(id); p != nil {
		return p.addr
	}
	if s := l.roster.find(id); s != nil {
		return s.Addr
	}
	if g := l.informant(); g != nil && g.Roster.find(id) != nil {
		return g.Roster.find(id).Addr
	}
	return netip.AddrPort{}
}

// sightings returns the recent greetings for which keep is true.
func (l *layer) sightings(keep func(*greeting) bool) (found []*greeting) {
	for _, p := range l.peers {
		if p.greeting != nil && keep(p.greeting) {
			found = append(found, p.greeting)
		}
	}
	return found
}

func (l *layer) sighting(keep func(*greeting) bool) *greeting {
	if found := l.sightings(keep); len(found) > 0 {
		return found[0]
	}
	return nil
}

// informant returns the greeting with the latest roster of this process's group, or nil.
func (l *layer) informant() *greeting {
	kin := l.sightings(func(g *greeting) bool { return g.Group == l.group && g.Roster != nil })
	if len(kin) == 0 {
		return nil
	}
	return slices.MaxFunc(kin, func(a, b *greeting) int { return cmp.Compare(a.Roster.Version, b.Roster.Version) })
}

// reaches reports whether greetings go both ways between here and a server.
func (l *layer) reaches(id identity) bool {
	p := l.peer(id)
	return p != nil && p.greeting != nil && !p.down && p.answeredAt >= 0 && l.ticks-p.answeredAt < l.timeouts.Greeting
}

// linked reports whether a server shares the view with this one, and answers.
func (l *layer) linked(s *server) bool {
	return l.admitted && s.Incarnation != 0 && !slices.Contains(l.suspected, s.Incarnation)
}

func (l *layer) inReach(s *server) bool {
	if s.Identity == l.identity || l.linked(s) {
		return true
	}
	p := l.peer(s.Identity)
	if l.reaches(s.Identity) && p.greeting.Group == l.group {
		return true
	}
	// While a server catches up over a slow link, the answers to greetings come late.
	outside := s.Incarnation == 0 || !l.admitted
	return outside && p != nil && l.ticks-p.respondedAt < l.timeouts.Greeting
}

func (l *layer) quorate() bool { return l.roster.quorum(l.inReach) }

func (l *layer) onContacts(c layers.Contacts) {
	if l.contacts.Update(c) && l.begun {
		l.greetAround()
	}
	l.review.Schedule()
}

func (l *layer) onSuspicion(s layers.Suspicion) {
	l.suspected = slices.DeleteFunc(l.suspected, func(id view.ID) bool { return id == s.Peer })
	if s.Suspected && l.roster.holds(s.Peer) {
		l.suspected = append(l.suspected, s.Peer)
	}
	// If it is wrong, the leader's next heartbeat sets that right.
	if leader := l.roster.find(l.leader); s.Suspected && l.node != nil && leader != nil && leader.Incarnation == s.Peer {
		l.loseLeader()
	}
	l.review.Schedule()
}

func (l *layer) onLinkDown(d layers.LinkDown) {
	l.contacts.Failed(d)
	l.review.Schedule()
	stack.Up(l.port, d)
	for _, p := range l.peers {
		if p.addr != d.Peer {
			continue
		}
		if d.Cause != layers.Broken {
			p.lose()
		}
		switch {
		case l.node == nil:
		case l.lead != nil:
			l.node.ReportUnreachable(uint64(p.identity))
		case p.identity == l.leader && p.down:
			l.loseLeader()
		case p.identity == l.leader:
			l.resubmit()
		}
	}
}

// greetAround greets those from whom this process may learn something.
func (l *layer) greetAround() {
	targets := slices.Concat(l.contacts.Seeds, l.contacts.Others)
	if l.admitted && l.leader != 0 {
		// All is well, so only rivals are sought, and one address at a time.
		far := address.Distinct(slices.DeleteFunc(targets, l.roster.at))
		if targets = nil; len(far) > 0 {
			targets = append(targets, far[l.ticks%len(far)])
		}
	} else {
		for _, p := range l.peers {
			targets = append(targets, p.addr)
		}
		if g := l.informant(); g != nil {
			for _, s := range g.Roster.Servers {
				targets = append(targets, s.Addr)
			}
		}
	}
	for _, s := range l.roster.Servers {
		if !l.linked(&s) {
			targets = append(targets, l.addrOf(s.Identity))
		}
	}
	for _, addr := range address.Distinct(targets) {
		l.greet(addr, false)
	}
}

func (l *layer) greet(addr netip.AddrPort, answer bool) {
	l.serial++
	g := greeting{From: l.self, Identity: l.identity, Process: l.process, Serial: l.serial, Answer: answer, Group: l.group}
	g.Supports, g.Stalled = level.Announce(l.supported), l.disk.stalled()
	if l.group == 0 {
		g.Profile, g.Expect, g.Starts, g.Restored = l.profile, l.cfg.Expect, l.head.Starts, l.restored()
		g.Ready, g.Attempt, g.Promise = l.ready, l.attempt, l.promised
	} else if g.Leader = l.leader; l.durable.Version != 0 {
		g.Roster, g.Last = &l.durable, l.log.last()
		if !l.switching {
			g.Term, g.Committed = l.marks.term, l.rosterAt
		}
	}
	for _, p := range l.peers {
		if p.addr != addr {
			continue
		}
		g.Outpaced = g.Outpaced || l.lending.refuses(p.identity)
		if l.owesSnapshot(l.roster.find(p.identity)) {
			g.Snapshot = l.head.Snapshot.At.Index
		}
		if l.overtaken(p.greeting) {
			g.Roster = nil
		}
	}
	msg := codec.Encode(g)
	msg.Push(kindGreeting)
	l.post(addr, msg)
}

func (l *layer) onGreeting(from netip.AddrPort, g *greeting) {
	if g.Process == l.process || g.From.Addr != from || !g.valid() {
		return
	}
	if !g.Answer {
		defer l.greet(from, true)
	}
	if g.Identity == l.identity {
		if g.Answer && !l.veteran {
			l.refuse("%s is a copy of the directory of %s at %s; each server needs one of its own, empty at first", l.disk.place, g.From.Name, from)
		}
		return
	}
	if p := l.peer(g.Identity); p != nil && p.greeting != nil && p.greeting.Process == g.Process && g.Serial < p.greeting.Serial {
		return
	}
	p := l.hear(g.Identity, from)
	if p == nil {
		return
	}
	reached := l.reaches(p.identity)
	if p.greeting, p.greetedAt = g, l.ticks; g.Answer {
		p.answeredAt = l.ticks
	} else if !reached {
		l.greet(from, false)
	}
	if g.Answer && !reached {
		l.hasten()
	}
	l.contacts.Answered(from)
	if l.group == 0 {
		l.considerFounding(g)
	} else if g.Group == l.group {
		l.learn(g)
	}
	l.review.Schedule()
}

// learn draws the consequences of a greeting from this process's group.
func (l *layer) learn(g *greeting) {
	l.metKin = l.metKin || l.roster.find(g.Identity) != nil
	l.learnCommit(g)
	if g.Outpaced {
		l.outpaced = true
		if l.copying != nil && l.copying.source == g.Identity {
			l.abandonCopy()
		}
	}
	r := g.Roster
	switch {
	case r == nil || r.Version < l.roster.Version:
	case r.find(l.identity) == nil && (l.retired || l.roster.votes(l.identity)):
		// The rest must be able to restart without this server.
		if r.quorum(func(s *server) bool {
			p := l.peer(s.Identity)
			return p != nil && p.greeting != nil && p.greeting.Roster != nil && p.greeting.Roster.Version >= r.Version
		}) {
			l.retire()
		}
	case l.admitted && !r.holds(l.self.ID):
		l.renew(r)
	}
}

func (l *layer) refuse(format string, args ...any) {
	l.port.Fail(&view.RefusedError{Reason: fmt.Sprintf(format, args...)})
}
