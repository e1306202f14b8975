// Package membership is what the layers that provide views do alike: comparing
// settings, following seeds, backing off, and telling the operator.
package membership

import (
	"net/netip"
	"time"
)

// Tick paces greetings and retries, and is the unit of all patience in those
// layers. No step of a protocol waits for it unless something has gone wrong.
const Tick = 200 * time.Millisecond

// Listening is why a process waits during its [ListenTicks].
const Listening = "listening for an existing group"

// ListenTicks returns how long a process listens for an existing group before it
// founds one. Survivors redial at every tick, but a connection to a host that
// was silent takes seconds to give up; loopback is never silent.
func ListenTicks(self netip.AddrPort) int {
	if self.Addr().IsLoopback() {
		return 5
	}
	return 15
}

const (
	firstBackoffTicks = 5
	maxBackoffTicks   = 150
	settledTicks      = 300
)

// A Backoff has a process that keeps being excluded wait before it rejoins: not
// at all the first time, then for a time that doubles, because each exclusion
// stalls the group until it is noticed. A long enough stay wipes the slate.
type Backoff struct{ admittedAt, next, until int }

// BackingOff is why a process waits while [Backoff.Bars] is true.
const BackingOff = "excluded again and again, so waiting before it rejoins"

// Admitted records an admission at the given tick.
func (b *Backoff) Admitted(now int) { b.admittedAt = now }

// Excluded records an exclusion.
func (b *Backoff) Excluded(now int) {
	if now-b.admittedAt >= settledTicks {
		b.next = 0
	}
	b.until, b.next = now+b.next, min(max(2*b.next, firstBackoffTicks), maxBackoffTicks)
}

// Bars reports whether the process must still wait.
func (b *Backoff) Bars(now int) bool { return now < b.until }
