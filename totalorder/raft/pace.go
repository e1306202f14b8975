package raft

import (
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/timeouts"
	"github.com/pilha-go/pilha/layers"
)

// A member delivers what a majority has synced without waiting for its own disk, so a slow disk
// holds nobody back while it can take the load. One that cannot counts as stuck: its server is
// excluded from the view, and stays out until the disk has recovered. A disk is
//
//	slow        if it takes Timeouts.SlowDisk to answer; it is named in the log
//	lagging     if it has been far behind the majority's for half of Timeouts.Overload; it is named too
//	stalled     if it has answered nothing for Timeouts.StalledDisk
//	overloaded  if it has been slow and far behind the majority's for Timeouts.Overload
//	blamed      from when it is stalled or overloaded until it has recovered

const (
	// maxUnsynced bounds what a member delivers ahead of its own disk. With the window, that
	// bounds what waits for any disk.
	maxUnsynced = 8 << 20
	// overloadAt is how far a slow disk may fall behind the majority's. At twice that, the
	// leader has to wait for it.
	overloadAt = appendBytes / 2
	// probeEvery is how often a slow disk that has nothing to do is tried again.
	probeEvery = time.Second
)

// diskPace judges from its answers whether the disk keeps up. Times are ticks.
type diskPace struct {
	timeouts *timeouts.Timeouts

	latency      int // of the latest commit
	idle         int // since the last commit was answered, while none is due
	silence      int // since the last answer, while one is due
	overloadedBy int // it rises while the disk is behind, and falls otherwise
	laggingBy    int // the same, but also while it is not slow
	slowLeft     int // for which it still counts as having been slow
	blamed       bool
	calm         int // since it was last stalled or behind
}

func (p *diskPace) slow() bool    { return max(p.latency, p.silence) > p.timeouts.SlowDisk }
func (p *diskPace) stalled() bool { return p.silence >= p.timeouts.StalledDisk }

// wasSlow is slow for a moment longer, since a slow disk seems quick now and then.
func (p *diskPace) wasSlow() bool { return p.slowLeft > 0 }

// holdsBack reports whether the group would be better off without this disk.
func (p *diskPace) holdsBack() bool { return p.stalled() || p.overloadedBy >= p.timeouts.Overload }

// reported returns how long the disk takes if it is slow or lagging, and otherwise zero.
func (p *diskPace) reported() time.Duration {
	if !p.slow() && p.laggingBy < p.timeouts.Overload/2 {
		return 0
	}
	return time.Duration(max(p.latency, p.silence, 1)) * p.timeouts.Tick
}

func (p *diskPace) countLag(farBehind bool) {
	if farBehind {
		p.laggingBy = min(p.laggingBy+1, p.timeouts.Overload)
	} else {
		p.laggingBy = max(p.laggingBy-1, 0)
	}
}

func (p *diskPace) tick(behind bool) {
	if behind {
		p.overloadedBy = min(p.overloadedBy+1, 2*p.timeouts.Overload)
	} else {
		p.overloadedBy = max(p.overloadedBy-1, 0)
	}
	if p.slow() {
		p.slowLeft = p.timeouts.Overload
	} else {
		p.slowLeft = max(p.slowLeft-1, 0)
	}
	p.calm++
	if behind || p.stalled() {
		p.calm = 0
	}
	// One that stays slow may be no slower than the others, so in the end it has another try.
	quick := max(p.latency, p.silence) <= p.timeouts.SlowDisk/2
	recovered := quick || p.calm >= p.timeouts.Settled
	p.blamed = p.holdsBack() || p.blamed && !recovered
}

// watchDisk runs at every tick.
func (l *layer) watchDisk() {
	d := &l.disk
	committedUnsynced := d.unsynced - l.log.costAfter(l.applied)
	farBehind := committedUnsynced >= overloadAt
	d.pace.countLag(farBehind)
	behindWithLog := d.pace.slow() && farBehind
	behindWithSnapshot := l.saving != nil && l.logFull()
	d.tick(behindWithLog || behindWithSnapshot)

	// Only another commit can show that the disk has recovered.
	needsProbe := (d.pace.wasSlow() || d.pace.blamed) && d.pace.idle >= l.timeouts.Ticks(probeEvery)
	if needsProbe && l.node != nil && !l.provisional() {
		l.commit(layers.Commit{}, func() {})
	}
	if d.pace.slow() && l.lead == nil && d.reminder.Due(l.port.Now()) {
		l.port.Log().Warn("this server's disk is slow", "takes", d.pace.reported(), "place", d.place)
	}
}

// mayDeliver reports whether the disk is near enough for deliveries to go on.
func (l *layer) mayDeliver() bool {
	return l.disk.unsynced-l.log.costAfter(l.session.at()) < maxUnsynced
}

// reachesQuickQuorum reports whether a server has said that it reaches a majority of voters whose
// disks the leader does not know to be slow.
func (l *layer) reachesQuickQuorum(id identity) bool {
	return l.reachesQuickQuorumWithout(id, func(*server) bool { return false })
}

func (l *layer) reachesQuickQuorumWithout(id identity, excepted func(*server) bool) bool {
	r := l.lead.reports[id]
	if r == nil || r.Supports.Level() == level.First {
		return false
	}
	return l.roster.quorum(func(s *server) bool {
		theirs := l.lead.reports[s.Identity]
		slow := theirs != nil && theirs.SlowDisk > 0
		return !slow && !excepted(s) && !slices.Contains(r.Unreached, s.Identity)
	})
}

// timeSlowQuorum runs on the leader, at every tick. Its broken links may leave it dependent on a
// slow disk where another leader would not be. Such a disk seems quick now and then, so the count
// falls no faster than it rises.
func (l *layer) timeSlowQuorum() {
	d := l.lead
	if len(l.told.Unreached) > 0 && !l.reachesQuickQuorum(l.identity) || l.lendsSlowlyToQuorum() {
		d.slowQuorumTicks = min(d.slowQuorumTicks+1, 2*l.timeouts.BrokenLink)
	} else {
		d.slowQuorumTicks = max(d.slowQuorumTicks-1, 0)
	}
}

// hasSlowQuorum reports whether the leader depends on a slow disk, and has for some time.
func (l *layer) hasSlowQuorum() bool {
	isSlowNow := !l.reachesQuickQuorum(l.identity) || l.lendsSlowlyToQuorum()
	return l.lead.slowQuorumTicks >= l.timeouts.BrokenLink && isSlowNow
}

// lendsSlowlyToQuorum reports whether this leader's disk is slow, and every majority of quick disks
// needs a server that is still copying a snapshot from it.
func (l *layer) lendsSlowlyToQuorum() bool {
	copies := func(s *server) bool {
		_, lent := l.lending.loans[s.Identity]
		return lent && !l.owesSnapshot(s)
	}
	return l.disk.pace.wasSlow() && len(l.lending.loans) > 0 && !l.reachesQuickQuorumWithout(l.identity, copies)
}

// nameSlowMembers runs on the leader, at every tick.
func (l *layer) nameSlowMembers() {
	for _, s := range l.roster.Servers {
		r := l.lead.reports[s.Identity]
		if r == nil {
			continue
		}
		lag := l.log.costAfter(r.Delivered) - l.log.costAfter(l.applied)
		r.lagTicks++
		if !s.CaughtUp || lag < window/2 {
			r.lagTicks = 0
		}
		switch {
		case r.SlowDisk > 0 && r.reminder.Due(l.port.Now()):
			l.port.Log().Warn("a member's disk is slow", "member", s.Name, "takes", r.SlowDisk)
		case r.lagTicks >= l.timeouts.Overload && r.reminder.Due(l.port.Now()):
			l.port.Log().Warn("a member's link or application is slow, and the writers wait for it",
				"member", s.Name, "behind_bytes", lag)
		}
	}
}
