package vsync

import (
	"fmt"
	"strings"

	"github.com/pilha-go/pilha/view"
)

func (l *layer) currentStatus() view.Status {
	s := view.Status{Name: l.self.Name, Addr: l.self.Addr}
	if l.cur != nil {
		s.Absent = l.cur.missing()
	}
	switch e := l.cur; {
	case e == nil:
		s.Reason = l.outside.reason
	case !e.me.member && e.quorate():
		s.Reason = "receiving the group's state"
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
	case !e.reachesFloor():
		s.State = view.Blocked
		s.Reason = fmt.Sprintf("cannot reach %s, which leaves fewer than the %d members that the view needs; "+
			"mend the network, start more, or use FORCE", e.unreachableVoters(), e.View.Floor)
	default:
		s.State = view.Serving
	}
	return s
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
