package mesh

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/address"
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A greeting is how processes without a session find each other.
type greeting struct {
	From     entry
	Answer   bool
	Supports level.Announcement `msgpack:",omitempty"`
	Requires level.Announcement `msgpack:",omitempty"` // of a newcomer
	Group    view.GroupID
	Settings stack.Settings
	Wants    bool    // the roster
	Roster   []entry // all of it if that was wanted, or what the receiver has wrong of itself
	Whole    bool
	Stranger bool   // the group may not know of the sender, or so of its roster
	Refusal  string // why the receiver cannot have a place
	// Patience is how long the sender may take to give up a silent server, and so to end the refusal.
	Patience time.Duration `msgpack:",omitempty"`

	// From a process without a group.
	Expect int
	Ready  bool   // it sees Expect processes, and is the first of them
	Backs  uint64 // the process that it has promised itself to
}

func (l *layer) greet(addr netip.AddrPort, g greeting) {
	g.From, g.Stranger = l.self, l.stranger
	g.Group, g.Settings = l.group, l.settings
	g.Wants = g.Wants || !l.informed
	g.Supports, g.Requires = level.Announce(l.supported), level.Announce(l.toStore)
	if l.group == 0 {
		g.Settings, g.Expect, g.Ready, g.Backs = l.profile, l.cfg.Expect, l.ready, l.backs
	}
	msg := codec.Encode(g)
	msg.Push(membership.KindMeshGreeting)
	stack.Down(l.port, layers.Datagram{Peer: addr, Msg: msg})
}

// greetAround greets the absent, and the contacts that are not in the roster.
func (l *layer) greetAround() {
	if l.durable && !l.mounted {
		return
	}
	targets := slices.Concat(l.contacts.Seeds, l.contacts.Others)
	for _, c := range l.candidates {
		targets = append(targets, c.From.Addr)
	}
	targets = address.Distinct(slices.DeleteFunc(targets, l.at))
	if l.caughtUp && len(targets) > 0 { // only rivals are sought
		targets = []netip.AddrPort{targets[l.ticks%len(targets)]}
	}
	for i, s := range l.peers {
		if s.absent() && (!l.caughtUp || l.pending || (l.ticks+i)%2 == 0) {
			targets = append(targets, s.Addr)
		}
	}
	for _, addr := range address.Distinct(targets) {
		if addr != l.self.Addr {
			l.greet(addr, greeting{})
		}
	}
}

func (l *layer) onDatagram(d layers.Datagram) {
	kind, _ := d.Msg.Pop()
	if l.durable && !l.mounted {
		return
	}
	switch kind {
	case membership.KindMeshGreeting:
		if g, err := codec.Decode[greeting](d.Msg); err == nil && g.From.valid() && g.From.Addr == d.Peer && g.From.Process != l.self.Process {
			l.onGreeting(&g)
		}
	case membership.KindMemoryGreeting, membership.KindDiskGreeting, membership.KindOtherFamily:
		l.contacts.MeetOtherFamily(l.port, kind, d, l.group != 0)
	}
}

func (l *layer) onGreeting(g *greeting) {
	l.contacts.Answered(g.From.Addr)
	l.noteRelease(g.From.Name, g.Supports)
	answer := greeting{Answer: true}
	switch {
	case l.group == 0:
		l.consider(g)
	case g.Group == 0:
		answer.Refusal = l.objection(g)
		if answer.Refusal != "" {
			answer.Patience = time.Duration(l.timeouts.Name) * l.timeouts.Tick
		}
	case g.Group == l.group:
		l.meetKin(g)
		answer.Roster = l.newer(&g.From)
	default:
		l.meetRival(g)
	}
	if g.Wants && l.group != 0 && (g.Group == 0 || g.Group == l.group) {
		answer.Roster, answer.Whole = l.entries(), true
	}
	if !g.Answer {
		l.greet(g.From.Addr, answer)
	}
}

// objection says why a newcomer cannot join.
func (l *layer) objection(g *greeting) string {
	e := &g.From
	switch s := l.named(e.Name); {
	case g.Supports.Level() < l.toStore:
		return fmt.Sprintf("the group is rising to feature level %d, which needs a later release", l.toStore)
	case e.Name == l.self.Name:
		return "the server at " + l.self.Addr.String() + " is named " + e.Name + " too"
	case s != nil && s.inReach() && s.Addr != e.Addr:
		return "the server at " + s.Addr.String() + " is named " + e.Name + " too"
	case (s == nil || s.Gone) && l.full():
		return "the group has as many servers as it may; FORGET one that is absent"
	}
	return ""
}

func (l *layer) meetKin(g *greeting) {
	l.metKin, l.informed = true, l.informed || g.Whole
	l.adoptLevel(level.Of(g.Settings))
	l.seek()
	if !l.admitted || l.turnAway(g.From.Name, g.Supports) {
		return
	}
	if l.merge(append(g.Roster, g.From)...) {
		l.publish()
	}
	if s := l.linked(g.From.Link); s != nil && g.Whole {
		s.rosterSeen = true
	}
	// Both are alive, so only new incarnations can bring a link back.
	if s := l.linked(g.From.Link); s != nil && s.severed && l.opened && !l.self.Gone {
		l.port.Log().Debug("a link has been closed for good", "with", s.Name)
		l.renew(l.self.Version)
	}
}

func (l *layer) meetRival(g *greeting) {
	if addr := g.From.Addr; !l.admitted && slices.Contains(l.contacts.Seeds, addr) && !l.at(addr) {
		l.astray = g
	}
	l.reporter.MeetRival(l.port, view.View{Group: g.Group}, g.From.Addr)
}
