package raft

import (
	"maps"
	"slices"

	"go.etcd.io/raft/v3/tracker"

	"github.com/pilha-go/pilha/view"
)

// A draft is the next roster while the leader works it out.
type draft struct {
	roster
	// Raft is safe only if each roster adds or removes one voter at most.
	votersChanged bool
}

// nextRoster returns the roster as the leader would have it.
func (l *layer) nextRoster() roster {
	d := draft{roster: l.roster}
	d.Version++
	d.Servers = slices.Clone(d.Servers)
	var quarrelsome identity
	if s := l.mostQuarrelsome(); s != nil && l.lead.quarrel >= l.timeouts.BrokenLink {
		l.port.Log().Warn("some members cannot reach each other; dropping one", "member", s.Name)
		quarrelsome = s.Identity
	}
	for _, s := range l.roster.Servers {
		if s.Incarnation != 0 && (s.Identity == quarrelsome || l.mustGo(&s)) {
			d.drop(s.Identity)
		}
		if !s.Votes && l.ticks-l.lastHeard(&s) >= l.timeouts.Learner {
			l.port.Log().Debug("dropping a learner that has fallen silent", "server", s.Name)
			d.remove(s.Identity)
		}
	}
	for _, id := range slices.Sorted(maps.Keys(l.lead.reports)) {
		l.grant(&d, id, l.lead.reports[id])
	}
	if i := slices.IndexFunc(d.Servers, func(s server) bool { return s.Identity == l.identity }); d.Servers[i].CaughtUp {
		if slices.ContainsFunc(d.Servers[:i], func(s server) bool { return s.CaughtUp }) {
			d.Servers = slices.Concat(d.Servers[i:i+1], d.Servers[:i], d.Servers[i+1:]) // a view names its leader first
		}
	}
	l.raiseLevel(&d)
	return d.roster
}

func (l *layer) lastHeard(s *server) int {
	if p := l.peer(s.Identity); p != nil {
		return max(p.heard, l.lead.since)
	}
	return l.lead.since
}

// mustGo reports whether the incarnation of s is to leave the view.
func (l *layer) mustGo(s *server) bool {
	r := l.lead.reportOf(s)
	switch {
	case r.Leaving:
		return true
	case r.Stuck && r.stuckTicks >= l.timeouts.Grace && !l.awaitsSnapshotOf(&r):
		l.port.Log().Warn("dropping a member that holds the group back", "member", s.Name, "slow_disk", r.SlowDisk > 0)
		return true
	case r.Full && !s.CaughtUp && l.roster.hasMember(): // outside the view it can shorten its log by a copy
		return true
	case s.Identity == l.identity:
		return s.Incarnation != l.self.ID
	}
	return slices.Contains(l.suspected, s.Incarnation) || l.lead.followers[s.Identity].State == tracker.StateSnapshot
}

// awaitsSnapshotOf reports whether a member must finish its snapshot, however slowly, because no
// member has room in its log. One that has stalled never will.
func (l *layer) awaitsSnapshotOf(r *report) bool {
	withRoom := l.roster.count(func(s *server) bool { return s.CaughtUp && !l.lead.reportOf(s).Full })
	return r.Full && withRoom == 0 && !r.Stalled
}

// keepsUp reports whether a joiner's log is near enough for writers to wait for it, which Raft does
// not check itself. Under steady writes, one with a long link or a slow disk is always a little behind.
func (l *layer) keepsUp(id identity, r *report) bool {
	match := l.lead.followers[id].Match
	behind := l.log.costAfter(match) - l.log.costAfter(l.applied)
	return match >= l.lead.committed || match >= r.caughtUpAt && behind < overloadAt
}

// grant does what a server asks for, as far as it can.
func (l *layer) grant(d *draft, id identity, r *report) {
	if r.Forget != 0 && r.Forget != l.identity && l.mayForget(r.Forget) == nil {
		d.remove(r.Forget)
	}
	switch s := d.find(id); {
	case r.Supports.Level() < l.roster.level():
		l.warnOfEarlierRelease(r)
	case s == nil && r.Enlist && l.roster.find(id) == nil:
		l.enlist(d, id, r.From)
	case s == nil:
	case r.Stored.Level() < l.roster.level(): // it enters the view once it has stored the level
	case r.Enter != 0 && r.Enter >= s.Since && !d.holds(r.From.ID):
		taken := func(o server) bool { return o.Identity != id && o.Incarnation != 0 && o.Name == r.From.Name }
		if !slices.ContainsFunc(d.Servers, taken) {
			s.Name, s.Addr, s.Incarnation, s.CaughtUp, s.Since = r.From.Name, r.From.Addr, r.From.ID, false, d.Version
		}
	case r.CaughtUp && r.From.ID == s.Incarnation && !s.CaughtUp && (s.Votes || !d.votersChanged):
		if l.keepsUp(id, r) {
			d.votersChanged = d.votersChanged || !s.Votes
			s.Votes, s.CaughtUp = true, true
			d.toBack(id)
		}
	}
}

// enlist adds a new server as a learner, in place of an absent one of its name.
func (l *layer) enlist(d *draft, id identity, m view.Member) {
	// It needs a snapshot of this very group. One from before a FORCE may name it as
	// a voter, and would replace its old log without holding all that was in it.
	if s := &l.head.Snapshot; s.Chunks == 0 || s.Roster.Group != l.group {
		return
	}
	// A request may outlive its server, which must not then displace a live one.
	if !l.reaches(id) {
		return
	}
	if i := slices.IndexFunc(d.Servers, func(s server) bool { return s.Name == m.Name }); i >= 0 {
		old := d.Servers[i]
		if old.Incarnation != 0 || l.inReach(&old) || !d.remove(old.Identity) {
			return
		}
		l.port.Log().Info("a server has come back without its state, and takes its own place as a new one", "name", m.Name)
	}
	if len(d.Servers) < view.MaxMembers {
		d.Servers = append(d.Servers, server{Identity: id, Name: m.Name, Addr: m.Addr, Since: d.Version})
	}
}

func (d *draft) drop(id identity) {
	s := d.find(id)
	s.Incarnation, s.CaughtUp, s.Since = 0, false, d.Version
}

// remove reports whether the server is gone.
func (d *draft) remove(id identity) bool {
	if d.votes(id) {
		if d.votersChanged {
			return false
		}
		d.votersChanged = true
	}
	d.Servers = slices.DeleteFunc(d.Servers, func(s server) bool { return s.Identity == id })
	return true
}

// toBack makes a server the youngest of the view.
func (d *draft) toBack(id identity) {
	s := *d.find(id)
	d.Servers = append(slices.DeleteFunc(d.Servers, func(o server) bool { return o.Identity == id }), s)
}
