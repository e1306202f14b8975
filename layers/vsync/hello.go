package vsync

import (
	"net/netip"
	"slices"

	"github.com/pilha-go/pilha/internal/address"
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// This file sends hellos, and gives each one that arrives to the parts that learn from it.

// sendHellos sends a hello to every address from which this process may learn something.
func (l *layer) sendHellos() {
	var targets []netip.AddrPort
	if l.current != nil {
		targets = l.discovery.targetsInView(l.current.peers)
	} else {
		targets = l.targetsOutside()
	}
	for _, addr := range address.Distinct(targets) {
		l.sendHello(addr)
	}
}

// targetsOutside returns where a process outside any view sends hellos: every address that it knows.
func (l *layer) targetsOutside() []netip.AddrPort {
	targets := []netip.AddrPort{l.bootstrap.leader.Addr}
	targets = append(targets, l.discovery.knownAddresses()...)
	for _, n := range l.discovery.neighbours {
		targets = append(targets, n.From.Addr)
	}
	for _, m := range l.bootstrap.knownMembers {
		targets = append(targets, m.Addr)
	}
	if contact := l.joiner.bestContact(); contact != nil {
		for _, m := range slices.Concat(contact.Config.View.All(), contact.Config.Witnesses) {
			targets = append(targets, m.Addr)
		}
	}
	return targets
}

// sendHello sends a hello that asks for an answer.
func (l *layer) sendHello(to netip.AddrPort) { l.postHello(to, false) }

// answerHello sends a hello that asks for no answer.
func (l *layer) answerHello(to netip.AddrPort) { l.postHello(to, true) }

func (l *layer) postHello(to netip.AddrPort, isAnswer bool) {
	proc := l.proc
	if !to.IsValid() || to == proc.self.Addr {
		return
	}
	l.discovery.serial++
	h := hello{
		From:     proc.self,
		RunID:    proc.runID,
		Serial:   l.discovery.serial,
		Answer:   isAnswer,
		Supports: level.Announce(proc.supported),
		Witness:  l.witness.as,
	}
	if proc.supported > level.First && !l.current.isMember() {
		h.Position = l.history.position(l.current)
	}
	if v := l.current; v != nil {
		h.Config = v.config
		h.HasQuorum = v.peers.hasQuorum()
		h.NeedsServers = v.needsServers
	} else {
		h.LastConfig = l.history.lastConfig
		h.Profile = proc.profile
		h.Expect = proc.expect
		h.Ready = l.bootstrap.ready
		h.Attempt = l.bootstrap.attempt
		h.Promise = l.bootstrap.promised
		h.Unseeded = l.discovery.unseeded()
	}
	proc.sendDatagram(to, kindHello, codec.Encode(h))
}

func (l *layer) onHello(from netip.AddrPort, h hello) {
	isOwn := h.RunID == l.proc.runID
	if isOwn || h.From.Addr != from || !h.valid() {
		return
	}
	l.discovery.contacts.Answered(from)
	l.levels.note(h.From.Name, h.Supports)
	l.history.noteHello(l.current, &h)

	// Each of the next two steps may exclude this process, so l.current is tested afresh. A sender
	// that is outside counts too: it may be the only process alive that has heard of a view.
	if config := h.latestConfig(); config != nil && l.current != nil {
		l.learn(config)
	}
	if h.Config != nil && l.current != nil {
		l.compareGroups(&h)
	}

	if l.current == nil {
		l.onHelloOutside(h)
	} else {
		l.onHelloInView(&h)
	}
	if !h.Answer && !l.departed {
		l.answerHello(from)
	}
}

// onHelloInView takes in a hello while this process is in a view.
func (l *layer) onHelloInView(h *hello) {
	v := l.current
	isOutsider := h.Config == nil
	if h.Answer {
		v.peers.noteAnswer(h, l.proc.ticks)
		if isOutsider {
			v.planner.noteOutsider(h.From.Addr, l.proc.ticks)
		}
	} else if isOutsider && v.planner.stuckMembers() > 0 {
		l.sendHello(h.From.Addr) // It could take a stuck member's place only if the link works both ways.
	}
}

// onHelloOutside takes in a hello while this process is in no view.
func (l *layer) onHelloOutside(h hello) {
	n := l.discovery.record(h)
	if n == nil {
		return
	}
	if !h.Answer && !l.discovery.reaches(h.From.Addr) {
		l.sendHello(h.From.Addr) // Its answer will show that the link works both ways.
	}
	if config := h.latestConfig(); config != nil {
		l.followAsWitness(config)
	}
	promised := l.bootstrap.onHello(&h)
	if promised {
		l.answerHello(h.From.Addr)
	}
}

// compareGroups acts on a hello from a process in a view, if that is a view of another group. When one
// group was forced from the other, those left behind move to the new one if they cannot go on without
// it. Any other two groups are rivals, and do not merge.
func (l *layer) compareGroups(h *hello) {
	v := l.current
	ours, theirs := v.config, h.Config
	if theirs.View.Group == ours.View.Group {
		return
	}
	if theirs.View.Has(l.proc.self.ID) {
		return // Both processes are passing through the same FORCE.
	}
	forcedFromOurs := theirs.Parent == ours.View.Group
	weAreLeftBehind := forcedFromOurs && (theirs.ParentView >= ours.View.Number || !v.isMember())
	if weAreLeftBehind && !v.peers.membersAreQuorum(h.From.ID) {
		l.exclude(*theirs)
		return
	}
	theyAreLeftBehind := ours.Parent == theirs.View.Group && ours.ParentView >= theirs.View.Number
	if theyAreLeftBehind && (!h.HasQuorum || h.NeedsServers) {
		return // The sender will come over to this group.
	}
	if h.isFromMember() {
		l.reporter.MeetRival(l.proc.port, theirs.View, h.From.Addr)
	}
}

// meetDiskServer handles a datagram from a server that keeps its state on disk, with which this one
// cannot share a group. A newcomer that finds a group of those stops.
func (l *layer) meetDiskServer(kind uint64, d layers.Datagram) {
	var ours view.GroupID
	if l.current != nil {
		ours = l.current.config.View.Group
	}
	strangers := &l.discovery.strangers
	theirs := strangers.Meet(l.proc.port, kind, d, ours)
	if theirs == 0 {
		return
	}
	if !l.hasBeenInGroup() {
		l.proc.port.Fail(strangers.Refusal(d.Peer))
		return
	}
	l.reporter.MeetRival(l.proc.port, view.View{Group: theirs}, d.Peer)
}

func (l *layer) hasBeenInGroup() bool { return l.current != nil || l.history.lastConfig != nil }

func (l *layer) onContacts(contacts layers.Contacts) {
	seedsChanged := l.discovery.contacts.Update(contacts)
	if seedsChanged {
		l.sendHellos()
	}
	l.reviewTask.Schedule()
}

// onLinkDown takes it that the process at an address is gone if nothing listens there, or a stranger
// does. A link that has merely broken says nothing about the process.
func (l *layer) onLinkDown(down layers.LinkDown) {
	l.discovery.contacts.Failed(down)
	if down.Cause != layers.Broken {
		if l.current != nil {
			l.current.peers.noteStopped(down.Peer)
		} else {
			l.discovery.forget(down.Peer)
			l.bootstrap.noteStopped(down.Peer)
		}
	}
	l.reviewTask.Schedule()
	stack.Up(l.proc.port, down)
}
