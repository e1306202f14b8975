package raft

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/view"
)

// startupTicks is how long a process that has just started only says that it is looking for the others.
const startupTicks = 2

const joiningTheGroup = "joining the group"

// A status tells the layers above, and the log, whether the process serves, and if not, why.
type status struct {
	*environment
	store     *store
	cluster   *cluster
	node      *node
	election  *election
	session   *session
	admission *admission

	announcer membership.StatusReporter
	// copyWasGivenUp is true if the leader has given up a copy for this process since it last served.
	copyWasGivenUp bool
}

func (s *status) isServing() bool { return s.announcer.State() == view.Serving }

// update is given what the process is waiting for, if it has no group.
func (s *status) update(waitingFor string) {
	config := &s.cluster.config
	now := view.Status{
		Name:      s.self.member.Name,
		Addr:      s.self.member.Addr,
		Voters:    config.voters(),
		Absent:    config.voterNames(s.isAbsent),
		Unreached: s.cluster.explainAbsences(),
		Reason:    s.whyNotServing(waitingFor),
	}
	if now.Reason == "" {
		now.State = view.Serving
		s.copyWasGivenUp = false
	} else if s.session.isMember() {
		now.State = view.Minority
	}
	if s.copyWasGivenUp && s.node.hasLeader() && !s.store.isLogFull() { // a full log is the later news
		now.Reason += "; the group writes faster than this server takes in, " +
			"so the leader gave up a copy, and tries again"
	}
	s.announcer.Report(s.port, now)
}

func (s *status) isAbsent(voter *server) bool {
	if voter.ID == s.self.server {
		return false
	}
	return !voter.inView() || s.cluster.outOfReach(voter)
}

// whyNotServing returns "" if the process serves.
func (s *status) whyNotServing(waitingFor string) string {
	switch {
	case !s.node.isRunning():
		return cmp.Or(waitingFor, joiningTheGroup)
	case s.cluster.hasConfig() && !s.cluster.hasQuorum():
		return s.explainNoQuorum()
	case s.election.hasLongBeenLeaderless():
		return s.explainNoLeader()
	case !s.self.admitted:
		return cmp.Or(s.admission.obstacle(), beingAdmitted)
	case !s.session.isMember():
		return fmt.Sprintf("loading its state from %s", s.store.disk.place)
	default:
		return ""
	}
}

func (s *status) explainNoQuorum() string {
	if !s.self.everAdmitted && s.now < startupTicks {
		return "looking for the other servers"
	}
	unreached := s.cluster.config.voterNames(s.cluster.outOfReach)
	return "no majority of the voters: cannot reach " + strings.Join(unreached, ", ") +
		"; start them or mend the network or, if their disks are lost, use FORCE"
}

func (s *status) explainNoLeader() string {
	reason := "the group has no leader that this server can reach"
	if stalled := s.cluster.config.voterNames(s.hasStalledDisk); len(stalled) > 0 {
		reason += "; the disk does not answer on " + strings.Join(stalled, ", ")
	}
	if !s.cluster.hasConfig() {
		reason += "; if it has lost its majority, start the other servers, or use FORCE on one that has the state"
	}
	return reason
}

func (s *status) hasStalledDisk(voter *server) bool {
	if voter.ID == s.self.server {
		return s.store.disk.health.isStalled()
	}
	h := s.cluster.peers.helloOf(voter.ID)
	return h != nil && h.DiskStalled
}
