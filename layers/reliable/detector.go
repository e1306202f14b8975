package reliable

import (
	"time"

	"github.com/pilha-go/pilha/internal/timeouts"
)

// A detector holds the evidence on whether one peer has failed.
type detector struct {
	lastHeard   time.Time // when anything last came from the peer
	silentTicks int       // since lastHeard
	probeFailed bool      // gossip has reported the peer dead since lastHeard

	// unackedTicks is how long messages have waited with no acknowledgement.
	unackedTicks int
	// refused says that nothing listens at the peer's address, or that what does refuses this
	// process. The next acknowledgement clears it.
	refused bool
}

// heard records that something has come from the peer. That does not show that the peer can hear
// this process.
func (d *detector) heard(now time.Time) {
	d.lastHeard = now
	d.silentTicks = 0
	d.probeFailed = false
}

// acknowledged records that the peer has acknowledged a new message.
func (d *detector) acknowledged() {
	d.unackedTicks = 0
	d.refused = false
}

// timeLeft returns how much longer the peer may stay silent.
func (d *detector) timeLeft(now time.Time, t *timeouts.Timeouts) time.Duration {
	return t.SuspectAfter - now.Sub(d.lastHeard)
}

// suspects reports whether the peer seems to have failed.
func (d *detector) suspects(now time.Time, t *timeouts.Timeouts) bool {
	if d.refused || d.unackedTicks >= t.Unacknowledged {
		return true
	}
	if !d.probeFailed {
		return false
	}
	// The silence must have lasted in ticks as well as by the clock. A paused process misses
	// ticks, so it does not blame its own pause on others.
	enoughTicks := int(t.SuspectAfter / t.Tick)
	return d.silentTicks >= enoughTicks && d.timeLeft(now, t) <= 0
}
