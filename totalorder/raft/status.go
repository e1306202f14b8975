package raft

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

func (l *layer) names(which func(*server) bool) []string {
	var names []string
	for _, s := range l.roster.Servers {
		if s.Votes && which(&s) {
			names = append(names, s.Name)
		}
	}
	return names
}

// explainAbsences says why each voter that is out of reach is so.
func (l *layer) explainAbsences() (unreached []view.Unreached) {
	for _, s := range l.latestRoster().Servers {
		if !s.Votes || l.inReach(&s) {
			continue
		}
		m := view.Member{Name: s.Name, Addr: s.Addr}
		if l.sighting(func(g *greeting) bool { return g.From.Addr == s.Addr && g.Identity != s.Identity }) != nil {
			unreached = append(unreached, membership.Gone(m, "a server with another directory, or an empty one, answers there"))
		} else {
			unreached = append(unreached, l.contacts.Unreached(m))
		}
	}
	return unreached
}

func (l *layer) hasStalledDisk(s *server) bool {
	if s.Identity == l.identity {
		return l.disk.stalled()
	}
	p := l.peer(s.Identity)
	return p != nil && p.greeting != nil && p.greeting.Stalled
}

// reportStatus is given the reason why the process has no group, if it has none.
func (l *layer) reportStatus(reason string) {
	s := view.Status{Name: l.self.Name, Addr: l.self.Addr, Voters: l.roster.voters()}
	s.Absent = l.names(func(s *server) bool {
		return s.Identity != l.identity && (s.Incarnation == 0 || !l.inReach(s))
	})
	s.Unreached = l.explainAbsences()
	switch {
	case l.node == nil:
		s.Reason = cmp.Or(reason, "joining the group")
	case l.hasLog() && !l.quorate():
		s.Reason = "no majority of the voters: cannot reach " + strings.Join(l.names(func(s *server) bool { return !l.inReach(s) }), ", ") +
			"; start them or mend the network or, if their disks are lost, use FORCE"
		if !l.veteran && l.ticks < 2 {
			s.Reason = "looking for the other servers"
		}
	case l.leader == 0 && l.ticks-l.lostAt >= l.timeouts.Leaderless:
		s.Reason = "the group has no leader that this server can reach"
		if stalled := l.names(l.hasStalledDisk); len(stalled) > 0 {
			s.Reason += "; the disk does not answer on " + strings.Join(stalled, ", ")
		}
		if !l.hasLog() {
			s.Reason += "; if it has lost its majority, start the other servers, or use FORCE on one that has the state"
		}
	case !l.admitted:
		s.Reason = cmp.Or(l.obstacle(), "being admitted")
	case !l.session.view.IsMember(l.self.ID):
		s.Reason = fmt.Sprintf("loading its state from %s", l.disk.place)
	default:
		s.State, l.outpaced = view.Serving, false
	}
	if l.outpaced && l.leader != 0 && !l.logFull() { // a full log is the later news
		s.Reason += "; the group writes faster than this server takes in, so the leader gave up a copy, and tries again"
	}
	if s.State != view.Serving && l.session.view.IsMember(l.self.ID) {
		s.State = view.Minority
	}
	l.reporter.Report(l.port, s)
}

func (l *layer) reportVoters() {
	stack.Up(l.port, membership.Voters{
		Group: l.group, Version: l.roster.Version, Self: uint64(l.identity), All: l.roster.confState().Voters,
	})
}

// departIfDone lets a leaver go once it is out of the view and another leads, or
// there is nobody to agree with.
func (l *layer) departIfDone() {
	if !l.leaving {
		return
	}
	if l.node != nil && l.quorate() {
		alone := len(l.roster.Servers) == 1
		others := l.roster.count(func(s *server) bool { return s.CaughtUp && s.Identity != l.identity })
		switch {
		case l.admitted && (!alone || !l.session.outbox.Empty()):
			l.leftAt = l.ticks
			return
		case l.lead != nil && others > 0 && l.ticks-l.leftAt < l.timeouts.HandOver:
			return
		}
	}
	l.departed = true
	l.campaigner.Stop()
	l.whenStored(func() { stack.Down(l.port, stack.Shutdown{}) })
}
