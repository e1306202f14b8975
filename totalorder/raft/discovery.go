package raft

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/view"
)

// A discovery decides from the hellos which group the process belongs to. It joins a group or has one
// founded, follows a group that FORCE has made, and refuses a storage that belongs elsewhere.
type discovery struct {
	*environment
	store     *store
	cluster   *cluster
	node      *node
	election  *election
	bootstrap *bootstrap
	greeter   *greeter
	receiver  *snapshotReceiver
	status    *status
	forgetter *forgetter
	replica   *replica
	forcer    *forcer

	strangers       membership.Strangers // processes that keep their state in memory
	hasMetOwnServer bool                 // a server of its configuration has been heard from
}

func (d *discovery) onHello(from netip.AddrPort, h *hello) {
	if h.Process == d.self.id || h.From.Addr != from || !h.valid() {
		return
	}
	if h.Server == d.self.server {
		d.meetCopy(h)
	} else {
		d.meetPeer(h)
	}
	if !h.IsAnswer {
		d.greeter.answer(from)
	}
}

// meetCopy deals with another process that runs on a copy of this storage. The newcomer gives way.
func (d *discovery) meetCopy(h *hello) {
	if h.IsAnswer && !d.self.everAdmitted {
		d.refuse("%s is a copy of the directory of %s at %s; each server needs one of its own, empty at first",
			d.store.disk.place, h.From.Name, h.From.Addr)
	}
}

func (d *discovery) meetPeer(h *hello) {
	if h.precedes(d.cluster.peers.helloOf(h.Server)) {
		return
	}
	addr := h.From.Addr
	p := d.cluster.hear(h.Server, addr)
	if p == nil {
		return
	}
	isNewContact := !d.cluster.peers.exchangesHellos(p.id)
	d.cluster.peers.recordHello(p, h)
	if isNewContact && h.IsAnswer {
		d.election.hasten()
	} else if isNewContact {
		d.greeter.greet(addr)
	}
	d.cluster.contacts.Answered(addr)
	if d.self.group == 0 {
		d.bootstrap.onHello(h, func() { d.greeter.answer(addr) })
	} else if h.Group == d.self.group {
		d.learnFrom(h)
	}
	d.tasks.review.Schedule()
}

// learnFrom draws the consequences of a hello from this process's group. A server that is cut off from
// the leader, or has been dropped, gets no entries and has no other way to learn these things.
func (d *discovery) learnFrom(h *hello) {
	if d.cluster.config.lists(h.Server) {
		d.hasMetOwnServer = true
	}
	d.election.learnCommit(h)
	if h.CopyGivenUp {
		d.status.copyWasGivenUp = true
		d.receiver.abandonIfFrom(h.Server)
	}
	if !h.hasState() || h.Config.Version < d.cluster.config.Version {
		return
	}
	if d.cluster.isRemovedBy(h.Config) {
		d.forgetter.stopOnceUnneeded(h.Config)
	} else if d.self.admitted && !h.Config.hasIncarnation(d.self.member.ID) {
		d.replica.endIncarnation(h.Config)
	}
}

// meetStranger deals with a process that keeps its state in memory.
func (d *discovery) meetStranger(kind uint64, datagram layers.Datagram) {
	theirs := d.strangers.Meet(d.port, kind, datagram, d.cluster.config.Group)
	if theirs == 0 {
		return
	}
	addr := datagram.Peer
	wasSentToThem := d.knowsOnlySeed(addr) && !d.cluster.config.hasServerAt(addr)
	if d.store.meta.Group == 0 || wasSentToThem {
		d.port.Fail(d.strangers.Refusal(addr))
	} else {
		d.status.announcer.MeetRival(d.port, view.View{Group: theirs}, addr)
	}
}

// knowsOnlySeed reports whether the process was given addr as a seed, and has heard nothing of the group
// that its storage belongs to.
func (d *discovery) knowsOnlySeed(addr netip.AddrPort) bool {
	knowsOwnGroup := d.self.everAdmitted || d.hasMetOwnServer
	return !knowsOwnGroup && slices.Contains(d.cluster.contacts.Seeds, addr)
}

// review takes the next step towards the right group. While the process has none, it returns what the
// process is waiting for.
func (d *discovery) review() (waitingFor string) {
	switch {
	case d.self.switchingGroup:
		return "storing its place in the group"
	case d.self.leaving:
		return "shutting down"
	case d.self.group != 0:
		d.compareGroups()
		return ""
	}
	groups := d.cluster.peers.hellos((*hello).hasState)
	if len(groups) == 0 || d.store.holdsBackup() {
		return d.advanceBootstrap()
	}
	d.join(slices.MaxFunc(groups, d.compareAsGroupToJoin))
	return joiningTheGroup
}

// compareAsGroupToJoin prefers a group that lists this server, then one with a leader, and then the
// later configuration.
func (d *discovery) compareAsGroupToJoin(a, b *hello) int {
	return cmp.Or(
		compareBools(a.Config.lists(d.self.server), b.Config.lists(d.self.server)),
		compareBools(a.Leader != 0, b.Leader != 0),
		cmp.Compare(a.Config.Version, b.Config.Version),
	)
}

// compareBools puts false before true.
func compareBools(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return 1
	default:
		return -1
	}
}

func (d *discovery) advanceBootstrap() (waitingFor string) {
	d.refuseIfSentToOtherGroup()
	addr := d.self.member.Addr
	if reason := d.cluster.contacts.Foreign(addr); reason != "" {
		d.refuse("%s", reason)
	}
	if difference := d.cluster.contacts.CompareStacks(d.port); difference != "" {
		return difference
	}
	isAlone := len(d.cluster.peers.all) == 0
	trouble := d.strangers.Objection(d.port.Now()) + d.cluster.contacts.Trouble(addr, isAlone)
	step := d.bootstrap.advance(trouble)
	if step.isNewAttempt {
		d.greeter.greetAround()
	}
	if first := step.founded; first != nil {
		d.port.Log().Info("founding a new group",
			"group", first.Group, "voters", first.voters(), "place", d.store.disk.place,
			"event", logevent.RaftBootstrapped)
		d.store.beginLog(*first) // the other founders copy its snapshot
		d.replica.switchGroup(layers.Commit{})
	}
	return step.status
}

// join takes up the group of the sender of h, with none of its state.
func (d *discovery) join(h *hello) {
	_, differences := membership.Admit(d.self.profile, h.Config.Settings, d.self.supportedLevel)
	if differences != "" {
		d.refuse("%s (met at %s)", differences, h.From.Addr)
		return
	}
	d.bootstrap.giveUp()
	isFounder := h.Config.isVoter(d.self.server)
	if !isFounder {
		d.replica.joinProvisionally(h.Group)
		return
	}
	// A founder votes from the start, and its votes must be stored.
	d.store.assignTo(h.Group, h.Config.level())
	d.replica.switchGroup(layers.Commit{})
}

// compareGroups draws the consequences of meeting servers of other groups, for a process that has one.
func (d *discovery) compareGroups() {
	if h := d.cluster.successorGroup(); h != nil && d.hasNothingToStayFor() {
		d.followSuccessor(h)
		return
	}
	hasLostProvisionalGroup := d.store.isProvisional() && d.cluster.bestInformed() == nil
	if hasLostProvisionalGroup {
		// That group may yet return, so a FORCE that led to it must not go on to make another.
		d.forcer.expire()
		d.replica.leaveProvisionalGroup()
		return
	}
	d.refuseIfSentToOtherGroup()
	if !d.cluster.hasConfig() {
		return
	}
	for _, h := range d.cluster.peers.hellos(d.isOfRivalGroup) {
		d.status.announcer.MeetRival(d.port, h.Config.view(), h.From.Addr)
	}
}

// hasNothingToStayFor reports whether the process may give its group up for one that FORCE has made. It
// does not while its group works, or is only between two leaders.
func (d *discovery) hasNothingToStayFor() bool {
	if d.node.hasLeader() {
		return false
	}
	isBetweenLeaders := d.self.everAdmitted && d.cluster.hasQuorum()
	return !isBetweenLeaders || d.forcer.isPending()
}

// isOfRivalGroup reports whether a hello is from a separate group of the same name, which will not merge
// with this one by itself.
func (d *discovery) isOfRivalGroup(h *hello) bool {
	if !h.hasStateOfOtherThan(d.self.group) {
		return false
	}
	theyHaveLeader := h.Leader != 0
	switch {
	case h.Config.wasForcedFrom(d.self.group): // this server follows them unless its own group works
		return theyHaveLeader && d.node.hasLeader() && d.cluster.hasQuorum()
	case d.cluster.config.wasForcedFrom(h.Group): // they follow this group unless their own works
		return theyHaveLeader
	default:
		mayHaveLostItsDisk := h.Config.hasServerAt(d.self.member.Addr)
		return theyHaveLeader || mayHaveLostItsDisk
	}
}

// followSuccessor gives the group up for the one that FORCE has made from it, unless that would lose
// entries. The process joins as a new server, which no configuration in the old part of the log names.
// Its storage stays as it is until it has copied the successor's state.
func (d *discovery) followSuccessor(h *hello) {
	takenOver := h.Config.forkOf(d.self.group).End
	if d.store.log.last().after(takenOver) {
		if d.hasListened() {
			d.refuse("FORCE has made the group go on without this server (met at %s), "+
				"and %s may hold writes that the group has lost; move it away and start the server again",
				h.From.Addr, d.store.disk.place)
		}
		return
	}
	d.port.Log().Warn("FORCE has made the group go on without this server; joining it afresh",
		"met_at", h.From.Addr, "event", logevent.RaftFollowingForce)
	d.replica.stop()
	if !d.store.isProvisional() {
		d.store.setAside = d.store.contents
	}
	d.self.server = serverID(d.randomID())
	d.join(h)
}

// refuseIfSentToOtherGroup stops a process that was sent to one group with the storage of another, and
// has heard nothing of that other.
func (d *discovery) refuseIfSentToOtherGroup() {
	holdsGroupState := d.cluster.hasConfig() && !d.store.isProvisional()
	if !holdsGroupState && !d.store.holdsBackup() {
		return
	}
	h := d.cluster.peers.firstHello(d.isSeedOfOtherGroup)
	if h == nil || !d.hasListened() {
		return
	}
	holds := fmt.Sprintf("belongs to group %s", d.self.group)
	if d.store.holdsBackup() {
		holds = "holds a restored backup, from which a new group is to begin"
	}
	d.refuse("%s %s, but %s at %s is in group %s; "+
		"if that group has the data that you want, move the directory away and start again",
		d.store.disk.place, holds, h.From.Name, h.From.Addr, h.Group)
}

func (d *discovery) isSeedOfOtherGroup(h *hello) bool {
	if !h.hasStateOfOtherThan(d.self.group) || d.cluster.config.wasForcedFrom(h.Group) {
		return false
	}
	// A lone server at the address of one of this group is itself the one with the wrong storage.
	isLoneReplacement := h.Config.voters() == 1 && d.cluster.config.hasServerAt(h.From.Addr)
	return d.knowsOnlySeed(h.From.Addr) && !isLoneReplacement
}
