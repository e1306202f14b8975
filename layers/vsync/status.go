package vsync

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/view"
)

func (l *layer) currentStatus() view.Status {
	s := view.Status{Name: l.self.Name, Addr: l.self.Addr}
	if l.cur != nil {
		s.Absent = l.cur.missing()
	}
	s.Unreached = l.unreachedServers()
	switch e := l.cur; {
	case e == nil:
		s.Reason = l.outside.reason
	case !e.me.member && e.quorate():
		s.Reason = "receiving the group's state" + e.describeBrokenLinks()
	case !e.me.member:
		s.Reason = "admitted, but cannot reach " + strings.Join(s.Absent, ", ") + "; mend the network or, if they have crashed, use FORCE"
		if ahead := l.laterState(); ahead != nil {
			s.Reason += " on " + ahead.Name
		}
	case !e.quorate():
		s.State = view.Minority
		s.Reason = "no majority: cannot reach " + e.unreachableVoters() +
			"; mend the network or, if they have crashed, use FORCE: a restarted server has no vote"
	case !e.View.Serves():
		s.State = view.Blocked
		s.Reason = fmt.Sprintf("the view has %d of the %d members that it needs; start more, or use FORCE", len(e.View.Members), e.View.Floor)
		s.Reason += e.describeBrokenLinks()
	case !e.reachesFloor():
		s.State = view.Blocked
		s.Reason = fmt.Sprintf("cannot reach %s, which leaves fewer than the %d members that the view needs; "+
			"mend the network, start more, or use FORCE", e.unreachableVoters(), e.View.Floor)
	case e.leaderIsStranded():
		s.State = view.Blocked
		s.Reason = fmt.Sprintf("the leader, %s, reaches fewer than the %d members that the view needs%s",
			e.View.Leader().Name, e.View.Floor, e.describeBrokenLinks())
	default:
		s.State = view.Serving
	}
	return s
}

// unreachedServers returns the voters that this process cannot reach: those of its view, or else of
// the last that it knows.
func (l *layer) unreachedServers() (unreached []view.Unreached) {
	contacts := &l.neighbours.contacts
	if l.cur != nil {
		for _, p := range l.cur.voters {
			switch {
			case !p.suspected():
			case p.stopped && !contacts.HasFailed(p.Addr):
				unreached = append(unreached, membership.Gone(p.Member, "it has restarted"))
			default:
				unreached = append(unreached, contacts.Unreached(p.Member))
			}
		}
		return unreached
	}
	known := l.outside.former
	if s := l.bestGroup(); s != nil {
		known = s.Charter
	}
	if known == nil {
		return nil
	}
	for _, m := range slices.Concat(known.View.Members, known.Witnesses) {
		if m.Addr != l.self.Addr && !l.reaches(l.neighbours.at(m.Addr)) {
			unreached = append(unreached, contacts.Unreached(m))
		}
	}
	return unreached
}

// leaderIsStranded reports whether the leader has long reached too few members to order anything,
// and no view change has mended that.
func (e *epoch) leaderIsStranded() bool {
	if e.brokenLinkTicks < 2*e.timeouts.BrokenLink {
		return false
	}
	leader := e.peers[0]
	reached := slices.DeleteFunc(membersOf(e.peers), leader.suspects)
	return len(reached) < e.View.Floor
}

// maxLinksNamed bounds the broken links that a status names.
const maxLinksNamed = 3

// describeBrokenLinks names, after a semicolon, the links within the view that need mending.
func (e *epoch) describeBrokenLinks() string {
	broken := graphOf(e.peers, nil).broken
	var text string
	for _, k := range broken[:min(len(broken), maxLinksNamed)] {
		text += fmt.Sprintf("; the link between %s and %s is broken", e.byID[k[1]].Name, e.byID[k[0]].Name)
	}
	return text
}

func (e *epoch) missing() (names []string) {
	for _, p := range e.peers {
		if p.member && p.suspected() {
			names = append(names, p.Name)
		}
	}
	return names
}

func (e *epoch) unreachableVoters() string {
	var names []string
	for _, p := range e.voters {
		if p.suspected() {
			names = append(names, p.Name)
		}
	}
	return strings.Join(names, ", ")
}

func (l *layer) reportStatus() {
	if !l.departed {
		l.reporter.Report(l.port, l.currentStatus())
	}
}

func (l *layer) meetRival(g greeting) {
	l.reporter.MeetRival(l.port, g.Charter.View, g.From.Addr)
}
