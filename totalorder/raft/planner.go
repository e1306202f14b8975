package raft

import (
	"slices"

	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/view"
)

// A planner works out, on the leader, who belongs in the next configuration.
type planner struct {
	*environment
	store   *store
	cluster *cluster
	node    *node
	reports *reportTable

	brokenLinkTicks int // for which some link within the view has been broken
}

func (p *planner) worstConnected() *server {
	return p.reports.worstConnected(&p.cluster.config, p.self.server)
}

func (p *planner) tick() {
	if p.worstConnected() == nil {
		p.brokenLinkTicks = 0
	} else {
		p.brokenLinkTicks++
	}
}

// plan returns the next configuration as the leader would have it, which may be no different.
func (p *planner) plan() *draft {
	next := newDraft(&p.cluster.config)
	p.dropFailed(next)
	for _, id := range p.reports.servers() {
		p.grantRequests(next, id, p.reports.ofServer(id))
	}
	next.nameLeader(p.self.server)
	return next
}

// dropFailed excludes the incarnations that must leave the view, and removes silent learners.
func (p *planner) dropFailed(next *draft) {
	var badlyConnected serverID
	if s := p.worstConnected(); s != nil && p.brokenLinkTicks >= p.timeouts.BrokenLink {
		p.port.Log().Warn("some members cannot reach each other; dropping one", "member", s.Name)
		badlyConnected = s.ID
	}
	for _, s := range p.cluster.config.Servers {
		if s.inView() && (s.ID == badlyConnected || p.mustLeaveView(&s)) {
			next.exclude(s.ID)
		}
		if !s.IsVoter && p.silenceOf(&s) >= p.timeouts.Learner {
			p.port.Log().Debug("dropping a learner that has fallen silent",
				"server", s.Name, "event", logevent.RaftLearnerExpired)
			next.remove(s.ID)
		}
	}
}

// silenceOf returns for how many ticks of this term a server has not been heard.
func (p *planner) silenceOf(s *server) int {
	heardAt := p.node.leading.electedAt
	if known := p.cluster.peers.find(s.ID); known != nil {
		heardAt = max(heardAt, known.heardAt)
	}
	return p.since(heardAt)
}

func (p *planner) mustLeaveView(s *server) bool {
	f := p.reports.ofIncarnation(s)
	if f.Leaving {
		return true
	}
	if f.Stuck && f.stuckTicks >= p.timeouts.Grace && !p.mustFinishSnapshot(&f) {
		p.port.Log().Warn("dropping a member that holds the group back",
			"member", s.Name, "slow_disk", f.SlowDisk > 0, "event", logevent.RaftStuckMemberDropped)
		return true
	}
	if f.LogFull && !s.IsMember && p.cluster.config.hasMember() {
		return true // outside the view, this joiner can shorten its log with a member's snapshot
	}
	if s.ID == p.self.server {
		return s.Incarnation != p.self.member.ID // that is an earlier one
	}
	return p.cluster.suspects(s) || p.node.leading.awaitsSnapshot(s.ID)
}

// mustFinishSnapshot reports whether a member must finish its snapshot, however slowly, because no
// member has room in its log. A member that has stalled never will.
func (p *planner) mustFinishSnapshot(f *follower) bool {
	someMemberHasRoom := p.cluster.config.has(func(s *server) bool {
		return s.IsMember && !p.reports.ofIncarnation(s).LogFull
	})
	return f.LogFull && !someMemberHasRoom && !f.Stalled
}

// grantRequests does what a server asks for, as far as it can. A server takes one step in each
// configuration: from unknown to learner, into the view as a joiner, and from joiner to member.
func (p *planner) grantRequests(next *draft, id serverID, f *follower) {
	// A leader that is to be forgotten hands the lead over first.
	if f.Forget != 0 && f.Forget != p.self.server && p.cluster.checkRemoval(f.Forget) == nil {
		next.remove(f.Forget)
	}
	groupLevel := p.cluster.config.level()
	if f.Supports.Level() < groupLevel {
		p.warnOfEarlierRelease(f)
		return
	}
	s := next.find(id)
	if s == nil {
		if f.Join && !p.cluster.config.lists(id) {
			p.addLearner(next, id, f.From)
		}
		return
	}
	if f.Stored.Level() < groupLevel {
		return // it enters the view once it has stored the level
	}
	asksToEnter := f.Enter != 0 && f.Enter >= s.Since && !next.hasIncarnation(f.From.ID)
	asksForPromotion := f.CaughtUp && f.From.ID == s.Incarnation && !s.IsMember
	if asksToEnter {
		next.admit(id, f.From)
	} else if asksForPromotion && p.keepsUp(id, f) {
		next.promote(id)
	}
}

func (p *planner) warnOfEarlierRelease(f *follower) {
	if f.reminder.Due(p.port.Now()) {
		p.port.Log().Warn("a server of an earlier release cannot join; upgrade it",
			"server", f.From.Name, "level", p.cluster.config.level())
	}
}

// addLearner adds a new server. If an absent server has its name, the new one replaces that.
func (p *planner) addLearner(next *draft, id serverID, m view.Member) {
	// A request may outlive its server, which must not then displace a live one.
	if !p.cluster.peers.exchangesHellos(id) || !p.hasSnapshotForLearners() {
		return
	}
	if i := slices.IndexFunc(next.Servers, func(s server) bool { return s.Name == m.Name }); i >= 0 {
		namesake := next.Servers[i]
		if namesake.inView() || p.cluster.inReach(&namesake) {
			return
		}
		isRemoved := next.remove(namesake.ID)
		if !isRemoved {
			return
		}
		p.port.Log().Info("a new server replaces an absent one of the same name",
			"name", m.Name, "event", logevent.RaftServerReplaced)
	}
	next.addLearner(id, m)
}

// hasSnapshotForLearners reports whether the stored snapshot has the application's state, and is of this
// very group. A snapshot from before a FORCE will not do. It may list the newcomer as a voter, and it may
// lack entries of the newcomer's old log, which it would replace.
func (p *planner) hasSnapshotForLearners() bool {
	stored := &p.store.meta.Snapshot
	return stored.hasFile() && stored.Config.Group == p.self.group
}

// keepsUp reports whether a joiner's log is near enough for the writers to wait for it, which Raft does
// not check itself. Under steady writes, one with a long link or a slow disk is always a little behind.
func (p *planner) keepsUp(id serverID, f *follower) bool {
	match := p.node.leading.progress[id].Match
	if match >= p.node.leading.appliedAtLastTick {
		return true
	}
	behind := p.store.log.costBetween(match, p.node.applied)
	return match >= f.caughtUpAt && behind < maxDiskLag
}
