package membership

import (
	"net/netip"
	"slices"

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

// A Reporter keeps what the layers above and the log have been told.
type Reporter struct {
	status   view.Status
	since    int // when the state began
	warned   string
	warnedAt int

	rival       view.GroupID
	rivalMet    int
	rivalLogged int
}

// State returns the state last reported.
func (r *Reporter) State() view.State { return r.status.State }

// Report adds any rival to s, and passes on what is news at the given tick.
func (r *Reporter) Report(p *stack.Port, now int, s view.Status) {
	if now-r.rivalMet < rivalTicks {
		s.Rival = r.rival
	}
	if s.State != r.status.State {
		p.Log().Debug("state", "now", s.State)
		r.since, r.warned = now, ""
	}
	if was := r.status; s.Name != was.Name || s.Addr != was.Addr || s.State != was.State || s.Reason != was.Reason ||
		s.Rival != was.Rival || s.Voters != was.Voters || !slices.Equal(s.Absent, was.Absent) {
		r.status = s
		stack.Up(p, s)
	}
	if s.Reason == Listening {
		r.since = now - warnTicks + 3 // that wait is no news, nor is a quick founding after it
	}
	news := s.Reason != r.warned && (r.warned == "" || now-r.warnedAt >= warnTicks)
	if s.State != view.Serving && now-r.since >= warnTicks && (news || now-r.warnedAt >= remindTicks) {
		r.warned, r.warnedAt = s.Reason, now
		p.Log().Warn("not serving", "state", s.State, "reason", s.Reason)
	}
}

// Advance records a step towards serving, after which a short wait is no news.
func (r *Reporter) Advance(now int) { r.since = now }

// MeetRival records a member of a separate group of the same name.
func (r *Reporter) MeetRival(p *stack.Port, now int, theirs view.View, at netip.AddrPort) {
	if r.rival == 0 || now-r.rivalLogged >= remindTicks {
		r.rivalLogged = now
		p.Log().Error("TWO SEPARATE GROUPS have the same name and will never merge; "+
			"see which has the data, and restart the other's servers, without their state, so that they join it",
			"other_group", theirs.Group, "other_view", theirs, "met_at", at)
	}
	r.rival, r.rivalMet = theirs.Group, now
}
