package membership

import (
	"net/netip"
	"slices"
	"time"

	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const (
	// A process that does not serve says why in the log once that has lasted for warnAfter.
	warnAfter = time.Second
	// RemindEvery is how often a warning is repeated while its cause lasts.
	RemindEvery = 30 * time.Second
	// quickFounding is how long a founding may take, after the listening, without a warning.
	quickFounding = 600 * time.Millisecond
	// rivalMemory is how long a rival group is reported after it was last met.
	rivalMemory = 2 * RemindEvery
)

// A Reminder paces a warning that would otherwise fill the log. The zero value is due.
type Reminder struct{ last time.Time }

// Due reports whether it is time for the warning, and if so takes it as given.
func (r *Reminder) Due(now time.Time) bool {
	if now.Sub(r.last) < RemindEvery {
		return false
	}
	r.last = now
	return true
}

// A Reporter keeps what the layers above and the log have been told.
type Reporter struct {
	status   view.Status
	since    time.Time // when the state began
	warned   string
	warnedAt time.Time

	rival         view.GroupID
	rivalMet      time.Time
	rivalReminder Reminder
}

// State returns the state last reported.
func (r *Reporter) State() view.State { return r.status.State }

// SameStatus reports whether two are equal.
func SameStatus(a, b *view.Status) bool {
	sameProcess := a.Name == b.Name && a.Addr == b.Addr
	sameState := a.State == b.State && a.Reason == b.Reason && a.Rival == b.Rival
	sameOthers := a.Voters == b.Voters && slices.Equal(a.Absent, b.Absent) && slices.Equal(a.Unreached, b.Unreached)
	return sameProcess && sameState && sameOthers
}

// Report completes s with any rival and with why servers are out of reach, and passes on what is news.
func (r *Reporter) Report(p *stack.Port, s view.Status) {
	now := p.Now()
	if r.since.IsZero() {
		r.since = now
	}
	if now.Sub(r.rivalMet) < rivalMemory {
		s.Rival = r.rival
	}
	listening := s.Reason == Listening
	if s.State != view.Serving && !listening {
		s.Reason = Explain(s.Reason, s.Unreached)
	}
	if s.State != r.status.State {
		p.Log().Debug("state", "now", s.State)
		r.since, r.warned = now, ""
	}
	if !SameStatus(&s, &r.status) {
		r.status = s
		stack.Up(p, s)
	}
	if listening {
		r.since = now.Add(quickFounding - warnAfter) // that wait is no news, nor is a quick founding after it
	}
	news := s.Reason != r.warned && (r.warned == "" || now.Sub(r.warnedAt) >= warnAfter)
	due := news || now.Sub(r.warnedAt) >= RemindEvery
	if s.State != view.Serving && now.Sub(r.since) >= warnAfter && due {
		r.warned, r.warnedAt = s.Reason, now
		p.Log().Warn("not serving", "state", s.State, "reason", s.Reason)
	}
}

// Advance records a step towards serving, after which a short wait is no news.
func (r *Reporter) Advance(now time.Time) { r.since = now }

// MeetRival records a member of a separate group of the same name.
func (r *Reporter) MeetRival(p *stack.Port, theirs view.View, at netip.AddrPort) {
	if r.rivalReminder.Due(p.Now()) {
		p.Log().Error("TWO SEPARATE GROUPS have the same name and will never merge; "+
			"see which has the data, and restart the other's servers, without their state, so that they join it",
			"other_group", theirs.Group, "other_view", theirs, "met_at", at)
	}
	r.rival, r.rivalMet = theirs.Group, p.Now()
}
