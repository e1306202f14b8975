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

// A hello is the datagram by which processes without a session find each other.
type hello struct {
	From entry
	// Answer marks the answer to a hello, which is not answered in turn.
	Answer bool
	// Supports is the sender's highest feature level, and Requires the lowest that it admits in a newcomer.
	Supports level.Announcement `msgpack:",omitempty"`
	Requires level.Announcement `msgpack:",omitempty"`
	// Group is zero if the sender is searching, and Settings are then its own.
	Group    view.GroupID
	Settings stack.Settings

	// WantsMembers asks for the receiver's whole member list.
	WantsMembers bool `msgpack:"Wants"`
	// Members is the sender's whole list if AllMembers is set. Otherwise it is at most a correction of
	// the receiver's own entry.
	Members    []entry `msgpack:"Roster"`
	AllMembers bool    `msgpack:"Whole"`
	// Unconfirmed says that the group may not know of the sender, nor therefore of those that it lists.
	Unconfirmed bool `msgpack:"Stranger"`

	// Refusal says why the receiver cannot join.
	Refusal string
	// RetryFor is how long the sender may take to give up a silent server, which could end the refusal.
	RetryFor time.Duration `msgpack:"Patience,omitempty"`

	// The remaining fields are set only by a searching process. See [bootstrap].
	Expect     int
	Ready      bool
	PromisedTo uint64 `msgpack:"Backs"`
}

// sendHello fills in what a hello says about this process, and sends it.
func (l *layer) sendHello(to netip.AddrPort, h hello) {
	h.From = l.members.self
	h.Unconfirmed = l.unconfirmed
	h.Supports = level.Announce(l.upgrade.supported)
	h.Requires = level.Announce(l.upgrade.toStore)
	if !l.admission.hasMemberList {
		h.WantsMembers = true
	}
	if l.group.known() {
		h.Group = l.group.id
		h.Settings = l.group.settings
	} else {
		h.Settings = l.profile
		h.Expect = l.cfg.Expect
		h.Ready = l.bootstrap.ready
		h.PromisedTo = l.bootstrap.promisedTo
	}
	msg := codec.Encode(h)
	msg.Push(membership.KindMeshHello)
	stack.Down(l.port, layers.Datagram{Peer: to, Msg: msg})
}

// sendHellos sends a hello to the contacts that are not in the member list, and to the absent servers.
func (l *layer) sendHellos() {
	if !l.store.ready() {
		return
	}
	targets := slices.Concat(l.contacts.Seeds, l.contacts.Others, l.bootstrap.addresses())
	targets = slices.DeleteFunc(targets, l.members.hasPeerAt)
	targets = address.Distinct(targets)
	if l.caughtUp && len(targets) > 0 {
		// A process that serves only looks for rival groups there, so one contact a tick is enough.
		targets = []netip.AddrPort{targets[l.ticks%len(targets)]}
	}

	// An absent server gets a hello at every other tick, unless this process is waiting for it.
	waiting := !l.caughtUp || l.connecting
	for i, p := range l.members.peers {
		itsTurn := (l.ticks+i)%2 == 0
		if p.absent() && (waiting || itsTurn) {
			targets = append(targets, p.Addr)
		}
	}

	for _, addr := range address.Distinct(targets) {
		if addr != l.members.self.Addr {
			l.sendHello(addr, hello{})
		}
	}
}

func (l *layer) onDatagram(d layers.Datagram) {
	kind, _ := d.Msg.Pop()
	if !l.store.ready() {
		return
	}
	switch kind {
	case membership.KindMeshHello:
		h, err := codec.Decode[hello](d.Msg)
		if err != nil || !h.From.valid() {
			return
		}
		if h.From.Addr == d.Peer && h.From.Process != l.members.self.Process {
			l.onHello(&h)
		}
	case membership.KindMemoryHello, membership.KindDiskHello, membership.KindOtherFamily:
		l.contacts.MeetOtherFamily(l.port, kind, d, l.group.known())
	}
}

func (l *layer) onHello(h *hello) {
	l.contacts.Answered(h.From.Addr)
	l.upgrade.noteRelease(h.From.Name, h.Supports, l.ticks+l.timeouts.Return)

	answer := hello{Answer: true}
	switch {
	case !l.group.known():
		l.onHelloWhileSearching(h)
	case h.Group == 0:
		answer.Refusal = l.objectionTo(h)
		if answer.Refusal != "" {
			answer.RetryFor = time.Duration(l.timeouts.Name) * l.timeouts.Tick
		}
	case h.Group == l.group.id:
		l.onHelloFromMember(h)
		answer.Members = l.members.correction(&h.From)
	default:
		l.onHelloFromRival(h)
	}
	if h.Answer {
		return
	}

	fromRival := h.Group != 0 && h.Group != l.group.id
	if h.WantsMembers && l.group.known() && !fromRival {
		answer.Members = l.members.entries()
		answer.AllMembers = true
	}
	l.sendHello(h.From.Addr, answer)
}

// objectionTo says why a newcomer cannot join, or returns "".
func (l *layer) objectionTo(newcomer *hello) string {
	if required := l.upgrade.toStore; newcomer.Supports.Level() < required {
		return fmt.Sprintf("the group is rising to feature level %d, which needs a later release", required)
	}
	return l.members.objection(&newcomer.From)
}

// onHelloFromMember handles a hello from a server of this process's group.
func (l *layer) onHelloFromMember(h *hello) {
	l.admission.metMember = true
	if h.AllMembers {
		l.admission.hasMemberList = true
	}
	l.adoptLevel(level.Of(h.Settings))
	l.advanceJoin()
	if !l.joined {
		return
	}
	if h.Supports.Level() < l.group.level() {
		l.upgrade.warnOfEarlierRelease(l.port, h.From.Name, l.group.level())
		return
	}

	l.mergeAndPublish(append(h.Members, h.From))
	p := l.members.byLink(h.From.LinkID)
	if p == nil {
		return
	}
	if h.AllMembers {
		p.link.session.memberListSeen = true
	}
	// Both ends of a severed link are alive, so only a new incarnation can connect them again.
	if p.link.severed && l.opened && !l.members.self.Gone {
		l.port.Log().Debug("a link has been closed for good", "with", p.Name)
		l.renewLinks(l.members.self.Version)
	}
}

// onHelloFromRival handles a hello from a server of a group that was founded separately.
func (l *layer) onHelloFromRival(h *hello) {
	addr := h.From.Addr
	if !l.joined && slices.Contains(l.contacts.Seeds, addr) && !l.members.hasPeerAt(addr) {
		l.admission.rivalSeed = h
	}
	l.reporter.MeetRival(l.port, view.View{Group: h.Group}, addr)
}
