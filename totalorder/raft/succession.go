package raft

import (
	"slices"

	"go.etcd.io/raft/v3/tracker"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/logevent"
)

// A succession decides when the leader gives up the lead, and to whom.
//
// Usually the leader hands the lead over to a chosen successor, which must first catch up. If that takes
// a snapshot from the leader's own bad disk, the leader is in the way: its heartbeats keep the others
// from electing one among themselves. It then resigns, with no successor.
type succession struct {
	*environment
	store    *store
	loans    *loans
	cluster  *cluster
	node     *node
	election *election
	reports  *reportTable

	isHandingOver bool
	// slowQuorumTicks rises while each commit waits for a slow disk. Such a disk seems quick now and
	// then, so the count falls no faster than it rises.
	slowQuorumTicks int
	// standstillTicks is for how long it has had something to commit or to hand over, and has committed nothing.
	standstillTicks int
}

// ownReport returns what the leader has reported to itself, which it does when elected and at every tick.
func (s *succession) ownReport() *follower { return s.reports.ofServer(s.self.server) }

func (s *succession) tick() {
	hasBrokenLinks := len(s.ownReport().Unreached) > 0
	isQuorumSlow := hasBrokenLinks && !s.reachesQuickQuorum(s.self.server) || s.lendsSlowlyToQuorum()
	s.slowQuorumTicks = countTowards(2*s.timeouts.BrokenLink, s.slowQuorumTicks, isQuorumSlow)

	appliedBefore := s.node.leading.appliedAtLastTick
	hasCommitted := s.node.applied != appliedBefore
	isFirstTick := appliedBefore == 0
	if hasCommitted && !isFirstTick {
		s.election.resignations = 0
	}
	hasWork := s.store.log.last().Index > s.node.applied || s.isHandingOver
	if hasWork && !hasCommitted {
		s.standstillTicks++
	} else {
		s.standstillTicks = 0
	}
}

// handOverIfDue has another voter take the lead if this one must step down, or if that one would not
// have to wait for a slow disk. It reports whether a hand-over is under way.
func (s *succession) handOverIfDue() bool {
	successor := s.chooseSuccessor()
	s.isHandingOver = successor != 0
	if s.isHandingOver && !s.node.isTransferringLead() {
		s.port.Log().Debug("handing over the lead",
			"to", s.cluster.config.find(successor).Name, "event", logevent.RaftHandingOver)
		s.node.transferLead(successor)
	}
	return s.isHandingOver
}

// chooseSuccessor returns zero if the leader should stay, or if nobody can take over.
func (s *succession) chooseSuccessor() serverID {
	mustStepDown := s.mustStepDown()
	if !mustStepDown && !s.hasSlowQuorum() {
		return 0
	}
	progress := s.node.progress()
	var best serverID
	for _, candidate := range s.cluster.config.Servers {
		isWanted := mustStepDown || s.wouldBeQuicker(&candidate)
		if !isWanted || !s.mayLead(&candidate) {
			continue
		}
		if best == 0 || s.succeedsSooner(candidate.ID, best, progress) {
			best = candidate.ID
		}
	}
	return best
}

// wouldBeQuicker reports whether commits would no longer wait for a slow disk if a server led.
func (s *succession) wouldBeQuicker(candidate *server) bool {
	if !s.reachesQuickQuorum(candidate.ID) || s.reports.isOwedSnapshot(candidate) {
		return false
	}
	if !s.reachesQuickQuorum(s.self.server) {
		return true
	}
	// This leader's quorum only waits for a copy, which would start again from the successor's disk.
	return !s.loans.lendsTo(candidate.ID) && s.diskQuickFor(candidate.ID) >= s.timeouts.BrokenLink
}

// diskQuickFor returns for how many ticks a server that has reported has not called its disk slow.
func (s *succession) diskQuickFor(id serverID) int { return s.since(s.reports.ofServer(id).slowAt) }

// mustStepDown reports whether another voter should lead: this one is to be forgotten, has left the
// view, cannot store, or can shorten its log only with another leader's snapshot.
func (s *succession) mustStepDown() bool {
	cannotStay := !s.self.admitted && (s.self.leaving || s.store.isLogFull())
	return s.isToBeForgotten() || cannotStay || s.store.disk.health.holdsGroupBack()
}

func (s *succession) isToBeForgotten() bool {
	for _, f := range s.reports.byServer {
		if f.Forget == s.self.server {
			return s.cluster.checkRemoval(s.self.server) == nil
		}
	}
	return false
}

// mayLead reports whether a server is fit to take the lead from this one.
func (s *succession) mayLead(candidate *server) bool {
	f := s.reports.ofServer(candidate.ID)
	if candidate.ID == s.self.server || f == nil || s.cluster.outOfReach(candidate) {
		return false
	}
	if f.Leaving || f.Stuck {
		return false
	}
	// The configuration may still name as a member an incarnation that has died.
	if candidate.IsMember && f.From.ID == candidate.Incarnation {
		return true
	}
	// This leader's disk, or its broken links, may be what keeps a voter out of the view.
	isLeaderAtFault := s.store.disk.health.holdsGroupBack() || s.hasSlowQuorum()
	return candidate.IsVoter && isLeaderAtFault
}

// succeedsSooner reports whether server a could take the lead sooner than b. A successor has to catch
// up, and then to sync its new term.
func (s *succession) succeedsSooner(a, b serverID, progress map[serverID]tracker.Progress) bool {
	isReady := func(id serverID) bool {
		isUpToDate := progress[id].Match >= s.node.leading.appliedAtLastTick
		return isUpToDate && s.diskQuickFor(id) >= s.timeouts.Settled
	}
	if isReady(a) != isReady(b) {
		return isReady(a)
	}
	return progress[a].Match > progress[b].Match
}

// hasSlowQuorum reports whether each commit waits for a slow disk, and has for some time.
func (s *succession) hasSlowQuorum() bool {
	if s.slowQuorumTicks < s.timeouts.BrokenLink {
		return false
	}
	return !s.reachesQuickQuorum(s.self.server) || s.lendsSlowlyToQuorum()
}

// lendsSlowlyToQuorum reports whether this leader's disk is slow, and every majority of quick disks
// needs a server that is still copying a snapshot from it.
func (s *succession) lendsSlowlyToQuorum() bool {
	if !s.store.disk.health.wasSlow() || len(s.loans.byServer) == 0 {
		return false
	}
	isCopying := func(v *server) bool { return s.loans.lendsTo(v.ID) && !s.reports.isOwedSnapshot(v) }
	return !s.reachesQuickQuorumWithout(s.self.server, isCopying)
}

// reachesQuickQuorum reports whether a server has said that it reaches a majority of voters whose disks
// the leader does not know to be slow.
func (s *succession) reachesQuickQuorum(id serverID) bool {
	return s.reachesQuickQuorumWithout(id, func(*server) bool { return false })
}

func (s *succession) reachesQuickQuorumWithout(id serverID, isLeftOut func(*server) bool) bool {
	f := s.reports.ofServer(id)
	if f == nil || f.Supports.Level() == level.First { // that release does not say whom it reaches
		return false
	}
	return s.cluster.config.quorum(func(voter *server) bool {
		theirs := s.reports.ofServer(voter.ID)
		isSlow := theirs != nil && theirs.SlowDisk > 0
		isReached := !slices.Contains(f.Unreached, voter.ID)
		return isReached && !isSlow && !isLeftOut(voter)
	})
}

func (s *succession) resignIfInTheWay() {
	if s.isInTheWay() {
		s.port.Log().Debug("resigning, as the group waits for this server's disk")
		s.election.resign()
	}
}

func (s *succession) isInTheWay() bool {
	handOverHasFailed := s.store.disk.health.silence >= s.timeouts.StalledDisk+s.timeouts.HandOver
	if handOverHasFailed {
		return s.cluster.config.voters() > 1
	}
	// Should the lead keep coming back, the leader waits ever longer, so that a copy from its disk can end.
	patience := s.timeouts.Stuck << s.election.resignations
	if s.ownReport().SlowDisk == 0 || s.standstillTicks < patience {
		return false
	}
	return s.cluster.config.has(s.couldLeadQuickly)
}

// couldLeadQuickly reports whether another server would have a quick majority. A server with a full log
// cannot help: it would only hand the lead back, to get a member's snapshot.
func (s *succession) couldLeadQuickly(other *server) bool {
	if other.ID == s.self.server || s.reports.isOwedSnapshot(other) {
		return false
	}
	return s.reachesQuickQuorumWithout(other.ID, s.reports.isOwedSnapshot)
}
