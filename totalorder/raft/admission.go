package raft

import (
	"fmt"

	"github.com/pilha-go/pilha/internal/membership"
)

// An admission decides whether a process outside the view may ask to enter it.
type admission struct {
	*environment
	store    *store
	cluster  *cluster
	session  *session
	receiver *snapshotReceiver

	backoff membership.Backoff
}

const beingAdmitted = "being admitted"

// obstacle says why the process does not ask to enter the view, or returns "".
func (a *admission) obstacle() string {
	health := &a.store.disk.health
	switch {
	case a.self.leaving:
		return "shutting down"
	case health.isStalled():
		return "its disk does not answer"
	case health.unfit && a.need() == membership.Spare:
		return "its disk is too slow for the group, which it would hold back"
	case a.store.isLogFull() && a.cluster.config.hasMember():
		return "its log is full, and waits for the leader's snapshot"
	case a.session.holds.On():
		return membership.Holding
	case a.receiver.isCopying():
		return "copying the group's state"
	case !a.cluster.isListed():
		return a.explainUnlisted()
	case a.backoff.Bars(a.now, a.need(), &a.timeouts):
		return membership.BackingOff
	}
	// A process with a broken link would be admitted only to be dropped again.
	for _, s := range a.cluster.config.Servers {
		if s.inView() && a.cluster.outOfReach(&s) {
			return fmt.Sprintf("member %s at %s does not answer", s.Name, s.Addr)
		}
	}
	return ""
}

func (a *admission) explainUnlisted() string {
	hasNamesake := a.cluster.latestConfig().has(func(s *server) bool {
		return s.Name == a.self.member.Name && s.ID != a.self.server
	})
	if hasNamesake {
		return "waiting to replace the earlier server of this name, " +
			"which takes a leader that no longer reaches that one, and a majority of the voters without it"
	}
	return beingAdmitted
}

// need says how much the group lacks this process in its view. Its vote counts in any case, but a
// view of less than a majority leaves most clients without a server.
func (a *admission) need() membership.Need {
	if a.cluster.config.quorum(func(s *server) bool { return s.IsMember }) {
		return membership.Spare
	}
	return membership.Needed
}

// checkOwner refuses a process that was given one server's name and another's storage.
func (a *admission) checkOwner() {
	name := a.options.Name
	owner := a.cluster.config.find(a.self.server)
	if owner == nil || owner.Name == name {
		return
	}
	if a.cluster.config.has(func(s *server) bool { return s.Name == name }) {
		a.refuse("%s is that of server %s, and %s is another server of its group", a.store.disk.place, owner.Name, name)
	}
}

// checkName refuses a newcomer whose name is that of a server which answers.
func (a *admission) checkName() {
	if a.self.everAdmitted {
		return
	}
	if h := a.cluster.peers.firstHello(a.ownsThisName); h != nil {
		a.refuse("the name %s is taken by the member at %s", a.self.member.Name, h.From.Addr)
	}
}

// ownsThisName reports whether the sender of h has this process's name, and the better right to it.
func (a *admission) ownsThisName(h *hello) bool {
	isNamesake := h.From.Name == a.self.member.Name && h.From.Addr != a.self.member.Addr
	if !isNamesake || !h.hasStateOf(a.self.group) || !a.cluster.peers.exchangesHellos(h.Server) {
		return false
	}
	if h.Config.hasIncarnation(h.From.ID) {
		return true
	}
	return h.Config.lists(h.Server) && !a.cluster.isListed()
}
