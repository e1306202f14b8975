package vsync

import (
	"fmt"
	"strings"

	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const (
	// A process that does not serve says why in the log once that has lasted
	// for warnTicks, and again every remindTicks.
	warnTicks   = 5
	remindTicks = 150
	// rivalTicks is how long a rival group is reported after it was last met.
	rivalTicks = 2 * remindTicks
)

// reported is what the layers above and the log have been told.
type reported struct {
	status   view.Status
	since    int // when the state began
	warned   string
	warnedAt int

	rival       view.GroupID
	rivalMet    int
	rivalLogged int
}

func (l *layer) currentStatus() view.Status {
	s := view.Status{Name: l.self.Name, Addr: l.self.Addr}
	if l.ticks-l.reported.rivalMet < rivalTicks {
		s.Rival = l.reported.rival
	}
	switch e := l.cur; {
	case e == nil:
		s.Reason = l.outside.reason
	case !e.me.votes && e.quorate():
		s.Reason = "receiving the group's state"
	case !e.me.votes:
		s.Reason = "admitted, but cannot reach " + e.missing() + "; mend the network or, if they have crashed, use FORCE"
	case !e.quorate():
		s.State = view.Minority
		s.Reason = "no majority: cannot reach " + e.missing() + "; mend the network or, if they have crashed, use FORCE: a restarted server has no vote"
	case !e.View.Serves():
		s.State = view.Blocked
		s.Reason = fmt.Sprintf("the view has %d of the %d members that it needs; start more, or use FORCE", len(e.View.Members), e.View.Floor)
	default:
		s.State = view.Serving
	}
	return s
}

func (e *epoch) missing() string {
	var names []string
	for _, p := range e.peers {
		if p.votes && p.suspected() {
			names = append(names, p.Name)
		}
	}
	return strings.Join(names, ", ")
}

func (l *layer) reportStatus() {
	if l.departed {
		return
	}
	r, s := &l.reported, l.currentStatus()
	if s.State != r.status.State {
		l.port.Log().Debug("state", "now", s.State)
		r.since, r.warned = l.ticks, ""
	}
	if s != r.status {
		r.status = s
		stack.Up(l.port, s)
	}
	if s.Reason == listening {
		r.since = l.ticks - warnTicks + 3 // that wait is no news, nor is a quick founding after it
	}
	news := s.Reason != r.warned && (r.warned == "" || l.ticks-r.warnedAt >= warnTicks)
	if s.State != view.Serving && l.ticks-r.since >= warnTicks && (news || l.ticks-r.warnedAt >= remindTicks) {
		r.warned, r.warnedAt = s.Reason, l.ticks
		l.port.Log().Warn("not serving", "state", s.State, "reason", s.Reason)
	}
}

func (l *layer) meetRival(g greeting) {
	r := &l.reported
	if r.rival == 0 || l.ticks-r.rivalLogged >= remindTicks {
		r.rivalLogged = l.ticks
		l.port.Log().Error("TWO SEPARATE GROUPS have the same name and will never merge; "+
			"choose one, and restart the other's servers so that they join it",
			"other_group", g.Charter.View.Group, "other_view", g.Charter.View, "met_at", g.From.Addr)
	}
	r.rival, r.rivalMet = g.Charter.View.Group, l.ticks
}
