package vsync

import (
	"cmp"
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
	maxSightings = 2 * view.MaxMembers
	// maxLost bounds the addresses of former members that are still dialled.
	maxLost = 32
)

// neighbours is what a process knows of those who share no view with it.
type neighbours struct {
	process   uint64
	serial    uint64
	contacts  membership.Contacts
	strangers membership.Strangers
	lost      []netip.AddrPort
	sightings []*sighting // sorted by address; kept only while outside
}

// A sighting is the latest greeting from one address.
type sighting struct {
	greeting
	heard    int // in ticks
	answered int // when it last answered a greeting from here, or -1
}

func (n *neighbours) lose(addr netip.AddrPort) {
	n.lost = slices.DeleteFunc(n.lost, func(a netip.AddrPort) bool { return a == addr })
	n.lost = append(n.lost[max(0, len(n.lost)+1-maxLost):], addr)
}

func (n *neighbours) find(addr netip.AddrPort) (int, bool) {
	return slices.BinarySearchFunc(n.sightings, addr, func(s *sighting, a netip.AddrPort) int { return s.From.Addr.Compare(a) })
}

func (n *neighbours) at(addr netip.AddrPort) *sighting {
	if i, ok := n.find(addr); ok {
		return n.sightings[i]
	}
	return nil
}

// reaches reports whether greetings go both ways between here and s.
func (l *layer) reaches(s *sighting) bool {
	return s != nil && s.answered >= 0 && l.ticks-s.answered < l.timeouts.Greeting
}

func (l *layer) forgetSightings() {
	n := &l.neighbours
	n.sightings = slices.DeleteFunc(n.sightings, func(s *sighting) bool {
		return l.ticks-s.heard >= l.timeouts.Greeting
	})
}

func (l *layer) onContacts(c layers.Contacts) {
	if l.neighbours.contacts.Update(c) {
		l.greetAround()
	}
	l.review.Schedule()
}

func (l *layer) onLinkDown(d layers.LinkDown) {
	n := &l.neighbours
	n.contacts.Failed(d)
	if l.cur == nil {
		if d.Cause != layers.Broken {
			if i, ok := n.find(d.Peer); ok {
				n.sightings = slices.Delete(n.sightings, i, i+1)
			}
			if l.cfg.Expect == 0 { // a lone founder goes by such hints in any case
				l.outside.gone(d.Peer)
			}
		}
	} else if d.Cause != layers.Broken {
		l.cur.noteStopped(d.Peer)
	}
	l.review.Schedule()
	stack.Up(l.port, d)
}

// greetAround greets those from whom this process may learn something.
func (l *layer) greetAround() {
	n := &l.neighbours
	far := slices.Concat(n.contacts.Seeds, n.contacts.Others, n.lost)
	var targets []netip.AddrPort
	if e := l.cur; e != nil {
		inView := func(a netip.AddrPort) bool {
			return slices.ContainsFunc(e.peers, func(p *peer) bool { return p.Addr == a })
		}
		targets = slices.DeleteFunc(slices.Clone(e.Founders), inView)
		if far = address.Distinct(slices.DeleteFunc(far, inView)); len(far) > 0 {
			targets = append(targets, far[l.ticks%len(far)])
		}
		for _, p := range e.peers {
			if p.suspected() {
				targets = append(targets, p.Addr)
			}
		}
		for _, w := range e.witnesses {
			targets = append(targets, w.Addr)
		}
	} else {
		targets = append([]netip.AddrPort{l.outside.leader.Addr}, far...)
		for _, s := range n.sightings {
			targets = append(targets, s.From.Addr)
		}
		for _, m := range l.outside.heardOf {
			targets = append(targets, m.Addr)
		}
		if g := l.bestGroup(); g != nil {
			for _, m := range append(g.Charter.View.All(), g.Charter.Witnesses...) {
				targets = append(targets, m.Addr)
			}
		}
	}
	for _, addr := range address.Distinct(targets) {
		l.greet(addr, false)
	}
}

func (l *layer) greet(addr netip.AddrPort, answer bool) {
	if !addr.IsValid() || addr == l.self.Addr {
		return
	}
	n, o := &l.neighbours, &l.outside
	n.serial++
	g := greeting{From: l.self, Process: n.process, Serial: n.serial, Answer: answer}
	g.Supports, g.Witness = level.Announce(l.supported), l.vote.as
	if l.supported > level.First && (l.cur == nil || !l.cur.me.member) {
		g.StateOf = l.latestState()
	}
	if e := l.cur; e != nil {
		g.Charter, g.Quorate = &e.charter, e.quorate()
		g.Short = e.short
	} else {
		g.Former, g.Profile, g.Expect = o.former, l.profile, l.cfg.Expect
		g.Ready, g.Attempt, g.Promise, g.Founder = o.ready, o.attempt, o.promise, !n.contacts.Seeded
	}
	l.post(addr, kindGreeting, codec.Encode(g))
}

func (l *layer) post(addr netip.AddrPort, kind uint64, msg stack.Message) {
	msg.Push(kind)
	stack.Down(l.port, layers.Datagram{Peer: addr, Msg: msg})
}

func (l *layer) onDatagram(d layers.Datagram) {
	switch kind, ok := d.Msg.Pop(); {
	case !ok || l.departed:
	case kind == layers.Passing:
		stack.Up(l.port, d)
	case kind == kindGreeting:
		handle(l, d.Peer, d.Msg, l.onGreeting)
	case kind == kindRequest:
		handle(l, d.Peer, d.Msg, l.onRequest)
	case kind == kindPoll:
		handle(l, d.Peer, d.Msg, l.onPoll)
	case kind == kindPollAnswer:
		handle(l, d.Peer, d.Msg, l.onPollAnswer)
	case kind == membership.KindDiskGreeting, kind == membership.KindStranger:
		l.meetStranger(kind, d)
	case kind == membership.KindMeshGreeting, kind == membership.KindOtherFamily:
		l.neighbours.contacts.MeetOtherFamily(l.port, kind, d, l.cur != nil || l.outside.former != nil)
	}
}

func (l *layer) meetStranger(kind uint64, d layers.Datagram) {
	var mine view.GroupID
	if l.cur != nil {
		mine = l.cur.View.Group
	}
	strangers := &l.neighbours.strangers
	switch theirs := strangers.Meet(l.port, kind, d, mine); {
	case theirs == 0:
	case l.cur == nil && l.outside.former == nil:
		l.port.Fail(strangers.Refusal(d.Peer))
	default:
		l.reporter.MeetRival(l.port, view.View{Group: theirs}, d.Peer)
	}
}

func (l *layer) onGreeting(from netip.AddrPort, g greeting) {
	if g.Process == l.neighbours.process || g.From.Addr != from || !validMember(g.From) ||
		g.Charter != nil && !g.Charter.valid() || g.Former != nil && !g.Former.valid() {
		return
	}
	l.neighbours.contacts.Answered(from)
	l.noteRelease(g.From.Name, g.Supports)
	l.noteLaterState(&g)
	// An excluded process may be the only one alive who has heard of a view.
	if c := g.latestCharter(); c != nil && l.cur != nil && c.View.Group == l.cur.View.Group {
		l.learn(*c)
	}
	if l.cur != nil && g.Charter != nil {
		l.compareGroups(g)
	}
	if l.cur == nil {
		l.sight(g)
	} else if g.Answer {
		l.hearWitness(&g)
	}
	if !g.Answer && !l.departed {
		l.greet(from, true)
	}
}

// latestCharter returns the latest that the sender knows of, or nil. A charter of a level
// that the sender does not support has lost fields on the way.
func (g *greeting) latestCharter() *charter {
	c := cmp.Or(g.Charter, g.Former)
	if c == nil || level.Of(c.View.Settings) > g.Supports.Level() {
		return nil
	}
	return c
}

// learn draws the consequences of hearing of a view of this process's group.
func (l *layer) learn(c charter) {
	switch now := l.cur.View.Number; {
	case c.View.Number == now+1:
		l.install(c)
	case c.View.Number > now && !c.View.Has(l.self.ID):
		l.exclude(c)
	}
}

// compareGroups draws the consequences of meeting a process of another group.
func (l *layer) compareGroups(g greeting) {
	e, theirs := l.cur, g.Charter
	leftBehind := theirs.Parent == e.View.Group && (theirs.ParentView >= e.View.Number || !e.me.member)
	theyAreLeftBehind := e.Parent == theirs.View.Group && e.ParentView >= theirs.View.Number
	switch {
	case theirs.View.Group == e.View.Group:
	case theirs.View.Has(l.self.ID): // a FORCE that the two are passing through
	case leftBehind && !e.membersAreQuorum(g.From.ID):
		l.exclude(*theirs)
	case theyAreLeftBehind && (!g.Quorate || g.Short): // it will come over
	case theirs.View.IsMember(g.From.ID):
		l.meetRival(g)
	}
}

func (l *layer) sight(g greeting) {
	n := &l.neighbours
	i, known := n.find(g.From.Addr)
	switch {
	case known && n.sightings[i].Process == g.Process:
		if g.Serial < n.sightings[i].Serial {
			return
		}
	case known:
		n.sightings[i].answered = -1
	case len(n.sightings) >= maxSightings:
		return
	default:
		n.sightings = slices.Insert(n.sightings, i, &sighting{answered: -1})
	}
	s := n.sightings[i]
	s.greeting, s.heard = g, l.ticks
	if g.Answer {
		s.answered = l.ticks
	} else if !l.reaches(s) {
		l.greet(g.From.Addr, false)
	}
	l.followAsWitness(g.latestCharter())
	l.considerFounding(s)
}
