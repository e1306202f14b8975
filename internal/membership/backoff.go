package membership

import "github.com/pilha-go/pilha/internal/timeouts"

// BackingOff is why a process waits while [Backoff.Bars] is true.
const BackingOff = "excluded again and again, so waiting before it rejoins"

// A Backoff makes a process that keeps being excluded wait before it rejoins, because each
// exclusion stalls the group until it is noticed. There is no wait after the first exclusion, and
// then a wait that doubles. After a long enough stay in the group, the next exclusion counts as the
// first. Times are in ticks.
type Backoff struct {
	admittedAt, excludedAt int
	wait, nextWait         int
}

// A Need says how much a group lacks a process that is outside its view.
type Need int

// The degrees of need.
const (
	// Spare: the group serves, and would survive another failure.
	Spare Need = iota
	// Wanted: the group serves, but another failure could make it need FORCE.
	Wanted
	// Needed: the group does not serve as it is.
	Needed
)

// Admitted records an admission.
func (b *Backoff) Admitted(now int) { b.admittedAt = now }

// Excluded records an exclusion.
func (b *Backoff) Excluded(now int, t *timeouts.Timeouts) {
	if now-b.admittedAt >= t.Settled {
		b.nextWait = 0
	}
	b.excludedAt = now
	b.wait = b.nextWait
	b.nextWait = min(max(2*b.wait, t.FirstBackoff), t.MaxBackoff)
}

// Bars reports whether the process must still wait. The wait only protects a group that can
// do without the process.
func (b *Backoff) Bars(now int, need Need, t *timeouts.Timeouts) bool {
	waited := now - b.excludedAt
	switch need {
	case Needed:
		return false
	case Wanted:
		return waited < min(b.wait, t.FirstBackoff)
	default:
		return waited < b.wait
	}
}
