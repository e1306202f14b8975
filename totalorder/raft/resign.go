package raft

import "slices"

// A leader with a bad disk hands the lead over, but a successor must first catch up. If that takes a
// snapshot from the very same disk, the leader is in the way: its heartbeats keep the others from electing
// one among themselves. It then resigns, and for a while neither stands nor lends its snapshot.

// timeStandstill runs on the leader, at every tick.
func (l *layer) timeStandstill() {
	d := l.lead
	if l.applied != d.committed && d.committed != 0 {
		l.resignations = 0
	}
	hasWork := l.log.last().Index > l.applied || d.handingOver
	if hasWork && l.applied == d.committed {
		d.standstillTicks++
	} else {
		d.standstillTicks = 0
	}
}

func (l *layer) resignIfInTheWay() {
	if !l.isInTheWay() {
		return
	}
	l.port.Log().Debug("resigning, as the group waits for this server's disk")
	l.abstainUntil = l.ticks + l.timeouts.Abstention<<l.resignations
	l.resignations = min(l.resignations+1, maxDoublings)
	l.enterTerm(l.marks.term + 1)
}

func (l *layer) isInTheWay() bool {
	pace := &l.disk.pace
	if pace.silence >= l.timeouts.StalledDisk+l.timeouts.HandOver {
		return l.roster.voters() > 1
	}
	// Should the lead keep coming back, it waits ever longer, so that a copy from its disk can end.
	patience := l.timeouts.Stuck << l.resignations
	if l.told.SlowDisk == 0 || l.lead.standstillTicks < patience {
		return false
	}
	// A server with a full log cannot help: it would only hand the lead back, to get a member's snapshot.
	othersCanGoOn := func(s server) bool {
		isFit := s.Identity != l.identity && !l.owesSnapshot(&s)
		return isFit && l.reachesQuickQuorumWithout(s.Identity, l.owesSnapshot)
	}
	return slices.ContainsFunc(l.roster.Servers, othersCanGoOn)
}

// abstains reports whether this server has resigned of late, and its disk is still bad.
func (l *layer) abstains() bool { return l.ticks < l.abstainUntil && l.disk.pace.wasSlow() }

// lends reports whether this server goes on with the copies that others have begun from it. If its disk
// is slow, they had better start again from another leader.
func (l *layer) lends() bool {
	isReplaced := l.lead == nil && l.leader != 0
	return !l.abstains() && (!isReplaced || !l.disk.pace.wasSlow())
}
