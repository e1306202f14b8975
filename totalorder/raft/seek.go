package raft

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/view"
)

// seekGroup decides which group the process belongs to. While that is none, it
// returns what the process is waiting for.
func (l *layer) seekGroup() (reason string) {
	switch {
	case l.switching:
		return "storing its place in the group"
	case l.leaving:
		return "shutting down"
	case l.group != 0:
		l.compareGroups()
		return ""
	}
	groups := l.sightings(func(g *greeting) bool { return g.Roster != nil })
	if len(groups) == 0 || l.restored() {
		l.refuseOtherGroup()
		if reason := l.contacts.Foreign(l.self.Addr); reason != "" {
			l.refuse("%s", reason)
		}
		return l.found()
	}
	rank := func(g *greeting) []uint64 {
		var listed uint64
		if g.Roster.find(l.identity) != nil {
			listed = 1
		}
		return []uint64{listed, min(uint64(g.Leader), 1), g.Roster.Version}
	}
	l.join(slices.MaxFunc(groups, func(a, b *greeting) int { return slices.Compare(rank(a), rank(b)) }))
	return "joining the group"
}

// join takes up the group of g, with none of its state.
func (l *layer) join(g *greeting) {
	if _, differences := membership.Admit(l.profile, g.Roster.Settings, l.supported); differences != "" {
		l.refuse("%s (met at %s)", differences, g.From.Addr)
		return
	}
	l.attempt, l.metGroup = 0, true
	if g.Roster.votes(l.identity) { // as a founder; its votes must be stored
		l.head.Group, l.head.Identity = g.Group, l.identity
		l.head.level = max(l.head.level, g.Roster.level())
		l.switchGroup(layers.Commit{})
		return
	}
	l.port.Log().Debug("joining", "group", g.Group)
	l.group, l.roster, l.durable, l.retired = g.Group, roster{}, roster{}, false
	l.marks, l.log, l.applied = marks{}, log{}, 0
	l.startNode()
	l.greetAround()
}

// switchGroup stores the head, which names a new group, and then goes on with that.
func (l *layer) switchGroup(c layers.Commit) {
	l.stopNode()
	l.switching = true
	l.commitHead(c, func() {
		l.switching = false
		l.resume()
		l.greetAround()
	})
}

// successor returns a greeting from a group that was forced from this one, or nil.
func (l *layer) successor() *greeting {
	return l.sighting(func(g *greeting) bool {
		return g.Roster != nil && g.Group != l.group && g.Roster.forkOf(l.group) != nil
	})
}

// compareGroups draws the consequences of meeting servers of other groups.
func (l *layer) compareGroups() {
	if g := l.successor(); g != nil && l.leader == 0 && (!l.veteran || !l.quorate() || l.forcing != 0) {
		l.follow(g)
		return
	}
	if l.provisional() && l.informant() == nil {
		// The group has gone before it has stored any of it, so it is as it was. That
		// group may yet return, so a FORCE that led to it must not go on to make another.
		l.stopNode()
		l.forcedAt = l.ticks - l.timeouts.Request
		if l.group, l.marks, l.log = 0, l.shelved.marks, l.shelved.log; l.head.Group != 0 {
			l.resume()
		}
		l.review.Schedule()
		return
	}
	l.refuseOtherGroup()
	for _, g := range l.sightings(func(g *greeting) bool { return g.Group != l.group && g.Roster != nil && l.hasLog() }) {
		rival := g.Leader != 0
		switch {
		case g.Roster.forkOf(l.group) != nil:
			rival = rival && l.leader != 0 && l.quorate()
		case l.roster.forkOf(g.Group) == nil:
			rival = rival || g.Roster.at(l.self.Addr) // this server may have lost its disk
		}
		if rival {
			l.reporter.MeetRival(l.port, g.Roster.view(), g.From.Addr)
		}
	}
}

// meetStranger deals with a process that keeps its state in memory.
func (l *layer) meetStranger(kind uint64, d layers.Datagram) {
	switch theirs := l.strangers.Meet(l.port, kind, d, l.roster.Group); {
	case theirs == 0:
	case l.head.Group == 0, l.astray(d.Peer) && !l.roster.at(d.Peer):
		l.port.Fail(l.strangers.Refusal(d.Peer))
	default:
		l.reporter.MeetRival(l.port, view.View{Group: theirs}, d.Peer)
	}
}

// astray reports whether the process was sent to addr, and has heard nothing of the
// group that its storage belongs to.
func (l *layer) astray(addr netip.AddrPort) bool {
	return !l.veteran && !l.metKin && slices.Contains(l.contacts.Seeds, addr)
}

// follow gives the group up for its successor, unless that would lose entries. The
// process does so as a new server, which no roster in the old part of the log
// names, and its storage stays as it is until it has copied the successor's state.
func (l *layer) follow(g *greeting) {
	if l.log.last().after(g.Roster.forkOf(l.group).End) {
		if l.listened() {
			l.refuse("FORCE has made the group go on without this server (met at %s), and %s may hold writes that the group has lost; "+
				"move it away and start the server again", g.From.Addr, l.disk.place)
		}
		return
	}
	l.port.Log().Warn("FORCE has made the group go on without this server; joining it afresh", "met_at", g.From.Addr)
	l.stopNode()
	if !l.provisional() {
		l.shelved = l.contents
	}
	l.identity = identity(l.random())
	l.join(g)
}

// refuseOtherGroup stops a process that was sent to one group with the storage of
// another, and has heard nothing of that other.
func (l *layer) refuseOtherGroup() {
	if !l.restored() && (!l.hasLog() || l.provisional()) {
		return
	}
	g := l.sighting(func(g *greeting) bool {
		if g.Roster == nil || g.Group == l.group || l.roster.forkOf(g.Group) != nil {
			return false
		}
		// A lone server where one of this group used to be is the one that is astray.
		return l.astray(g.From.Addr) && (g.Roster.voters() > 1 || !l.roster.at(g.From.Addr))
	})
	if g == nil || !l.listened() {
		return
	}
	holds := fmt.Sprintf("belongs to group %s", l.group)
	if l.restored() {
		holds = "holds a restored backup, from which a new group is to begin"
	}
	l.refuse("%s %s, but %s at %s is in group %s; if that group has the data that you want, move the directory away and start again",
		l.disk.place, holds, g.From.Name, g.From.Addr, g.Group)
}
