package membership

import (
	"net/netip"
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/logevent"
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

// Due reports whether it is time for the warning, and if so starts the next interval.
func (r *Reminder) Due(now time.Time) bool {
	if now.Sub(r.last) < RemindEvery {
		return false
	}
	r.last = now
	return true
}

// A StatusReporter tells the layers above of each change in the process's status, and warns in the log
// while the process does not serve.
type StatusReporter struct {
	status       view.Status // as last sent up
	waitingSince time.Time   // the wait that may earn a warning is measured from here
	warnedReason string      // in the last warning about this state, or empty
	warnedAt     time.Time
	announced    Announcement // as last sent down

	// A rival is a separate group of the same name.
	rival         view.GroupID
	rivalMet      time.Time
	rivalReminder Reminder
}

// State returns the state last reported.
func (r *StatusReporter) State() view.State { return r.status.State }

// SameStatus reports whether two statuses are equal.
func SameStatus(a, b *view.Status) bool {
	sameProcess := a.Name == b.Name && a.Addr == b.Addr
	sameState := a.State == b.State && a.Reason == b.Reason && a.Rival == b.Rival
	sameOthers := a.Voters == b.Voters && slices.Equal(a.Absent, b.Absent) && slices.Equal(a.Unreached, b.Unreached)
	return sameProcess && sameState && sameOthers
}

// Report adds to s any rival, and the reasons why servers are out of reach. It sends s up if it
// differs from the last status.
func (r *StatusReporter) Report(p *stack.Port, s view.Status) {
	now := p.Now()
	if r.waitingSince.IsZero() {
		r.waitingSince = now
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
		r.waitingSince = now
		r.warnedReason = ""
	}
	if !SameStatus(&s, &r.status) {
		r.status = s
		stack.Up(p, s)
	}
	r.announce(p, s.State != view.Joining)
	if listening {
		// Listening earns no warning, and neither does a founding within quickFounding after it.
		r.waitingSince = now.Add(quickFounding - warnAfter)
	}
	if s.State != view.Serving && r.warningDue(now, s.Reason) {
		r.warnedReason, r.warnedAt = s.Reason, now
		p.Log().Warn("not serving", "state", s.State, "reason", s.Reason, "event", logevent.GroupNotServing)
	}
}

// announce tells gossip the process's layers, and again whenever it enters or leaves a group.
func (r *StatusReporter) announce(p *stack.Port, inGroup bool) {
	hasAnnounced := r.announced != Announcement{}
	if hasAnnounced && r.announced.InGroup == inGroup {
		return
	}
	r.announced = announcementOf(p)
	r.announced.InGroup = inGroup
	stack.Down(p, r.announced)
}

// warningDue reports whether a process that does not serve should say so in the log.
func (r *StatusReporter) warningDue(now time.Time, reason string) bool {
	if now.Sub(r.waitingSince) < warnAfter {
		return false
	}
	sinceWarning := now.Sub(r.warnedAt)
	if sinceWarning >= RemindEvery {
		return true
	}
	if reason == r.warnedReason {
		return false
	}
	return r.warnedReason == "" || sinceWarning >= warnAfter
}

// Advance records a step towards serving, which restarts the wait before a warning.
func (r *StatusReporter) Advance(now time.Time) { r.waitingSince = now }

// MeetRival records a member of a separate group of the same name.
func (r *StatusReporter) MeetRival(p *stack.Port, theirs view.View, at netip.AddrPort) {
	if r.rivalReminder.Due(p.Now()) {
		p.Log().Error("TWO SEPARATE GROUPS have the same name and will never merge; "+
			"see which has the data, and restart the other's servers, without their state, so that they join it",
			"other_group", theirs.Group, "other_view", theirs, "met_at", at, "event", logevent.GroupRivalMet)
	}
	r.rival, r.rivalMet = theirs.Group, p.Now()
}
