package raft

import "maps"

// Only a server in the view has an application to take a snapshot of, and so to shorten its log. A
// member whose log is full stops the senders until it has. Any other server with a full log stays
// outside the view and copies the leader's snapshot, unless there is no member to take one.

// nearlyFullLog is by how much the log may outgrow the snapshot for the sake of a server that is
// not a member. The rest of a full log is room for the members to go on meanwhile.
const nearlyFullLog = fullLog - 32<<20

// overfullLog is by how much it may on a server outside the view, until that has copied a snapshot.
const overfullLog = fullLog + maxLogSize

// refusesAppends reports whether the log must not grow any further.
func (l *layer) refusesAppends() bool {
	if !l.logFull() {
		return false
	}
	overfull := l.log.costAfter(0) > overfullLog+int(l.head.Snapshot.Bytes)
	snapshotIsComing := l.copying != nil || l.awaitsOffer()
	return l.stuck() || overfull && snapshotIsComing
}

// awaitsOffer reports whether the leader says that it is offering a later snapshot, and this server can use
// it, which it does only outside the view. If the leader has none, its own log is as long, and that is bounded too.
func (l *layer) awaitsOffer() bool {
	own := l.roster.find(l.identity)
	if own == nil || own.Incarnation != 0 {
		return false
	}
	g := l.sighting(func(g *greeting) bool { return g.Identity == l.leader })
	return g != nil && g.Snapshot > l.head.Snapshot.At.Index && !g.Stalled
}

// trimLog frees the entries that the snapshot holds, except those that another
// server is working towards and a short tail for one that falls behind.
func (l *layer) trimLog() {
	if !l.hasLog() {
		return
	}
	needs := l.followersNeeds()
	limit := nearlyFullLog + int(l.head.Snapshot.Bytes)
	if l.log.costAfter(0) > limit && l.roster.hasMember() {
		l.giveUpLaggards(needs, limit/2)
	}
	upTo := l.head.Snapshot.At.Index
	for _, index := range needs {
		upTo = min(upTo, index)
	}
	for tail := l.log.costUpTo(upTo) - l.cfg.LogSize/2; upTo > l.log.base.Index && l.log.costUpTo(upTo) > tail; {
		upTo--
	}
	l.log.trim(upTo)
	l.sender.Schedule()
}

// followersNeeds returns, on the leader, the index after which each server that is catching up
// needs the log.
func (l *layer) followersNeeds() map[identity]uint64 {
	needs := map[identity]uint64{}
	if l.lead == nil {
		return needs
	}
	for id, f := range l.followers() {
		s := l.roster.find(id)
		if s == nil || !l.catchingUp(s) {
			continue
		}
		index := max(f.Match, f.PendingSnapshot, l.lending.copied(id))
		if s.CaughtUp { // or the window could not be measured
			index = min(index, max(l.lead.reportOf(s).Delivered, l.log.base.Index))
		}
		if index >= l.log.base.Index {
			needs[id] = index
		}
	}
	return needs
}

// catchingUp reports whether a server hears the leader, and can take entries in.
func (l *layer) catchingUp(s *server) bool {
	r := l.lead.reports[s.Identity]
	return r != nil && !r.Stuck && l.inReach(s) && !l.lending.refuses(s.Identity)
}

// giveUpLaggards stops keeping the log, and old snapshots, for the servers that are not members
// and are more than so many bytes behind. Otherwise the log would fill and stop the members.
// It spares one that the group needs, and one without which the log would be no shorter.
func (l *layer) giveUpLaggards(needs map[identity]uint64, bytes int) {
	snapshotWaits := l.admitted && !l.lending.mayReplace(&l.head.Snapshot)
	for _, s := range l.roster.Servers {
		index, needed := needs[s.Identity]
		if loan, lent := l.lending.loans[s.Identity]; lent && !needed {
			index, needed = loan.index, true
		}
		behind := l.log.costAfter(index)
		isFarBehind := needed && behind > bytes
		holdsLog := index < l.head.Snapshot.At.Index || snapshotWaits
		isOutside := !s.CaughtUp && s.Identity != l.identity
		isInTheWay := isFarBehind && holdsLog && isOutside
		if !isInTheWay || !l.quorumWithout(s.Identity) {
			continue
		}
		l.port.Log().Warn("gave up bringing a server up to date, as the group writes faster than it takes in; "+
			"it will be tried again", "server", s.Name, "behind_bytes", behind)
		l.lending.refuse(s.Identity, l.ticks+l.timeouts.Copy)
		delete(needs, s.Identity)
	}
}

// quorumWithout reports whether a majority is in reach, apart from one server and those given up.
func (l *layer) quorumWithout(id identity) bool {
	return l.roster.quorum(func(s *server) bool {
		return s.Identity != id && l.inReach(s) && !l.lending.refuses(s.Identity)
	})
}

// endRefusals lets those that were given up try again: after a while, or as soon as the group
// cannot do without them.
func (l *layer) endRefusals() {
	spare := l.quorumWithout(0)
	maps.DeleteFunc(l.lending.refusedUntil, func(_ identity, until int) bool { return l.ticks >= until || !spare })
}
