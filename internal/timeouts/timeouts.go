// Package timeouts derives every failure timer of a process from one duration: the silence
// after which it suspects a member.
//
// The members of a group may differ in that duration, and an earlier release always has the
// default. So a process never sends more slowly than it does by default, and a timer that
// waits for something which another process does at its own pace never gets shorter.
package timeouts

import (
	"cmp"
	"fmt"
	"net/netip"
	"time"
)

// The silence after which a member is suspected.
const (
	Default  = 1050 * time.Millisecond
	Shortest = 250 * time.Millisecond
	Longest  = time.Minute
)

// Check says why a duration cannot be the silence after which a member is suspected.
func Check(suspectAfter time.Duration) error {
	if suspectAfter < Shortest || suspectAfter > Longest {
		return fmt.Errorf("it must be from %v to %v, not %v", Shortest, Longest, suspectAfter)
	}
	return nil
}

// Timeouts are those of one process. Each int is a number of ticks. The layers count ticks,
// which a paused process misses, so that it does not blame its own pause on others.
type Timeouts struct {
	// SuspectAfter is the silence after which a peer that fails its probes is suspected.
	SuspectAfter time.Duration
	// Tick paces keepalives, hellos and retries. No step of a protocol waits for it unless
	// something has gone wrong.
	Tick time.Duration

	// Dial and Handshake are how long a TCP connection may take to open, and to be accepted.
	Dial, Handshake time.Duration
	// Connection is how long a TCP connection may go without a heartbeat. It does not grow with
	// SuspectAfter, because a founder with any setting must listen for at least this long.
	// Replacing a connection too early loses nothing.
	Connection time.Duration
	// Probe is how long gossip waits for the answer to a probe over UDP.
	Probe time.Duration
	// Doubt is the silence after which a peer is probed.
	Doubt int
	// Unacknowledged is how long any peer may acknowledge nothing.
	Unacknowledged int

	// Hello is how long the contents of another process's hello are believed.
	Hello int
	// Bootstrap is how long an attempt to bootstrap a group waits for promises.
	Bootstrap int
	// Name is how long a newcomer to a mesh waits for a silent predecessor to lose its name.
	Name int
	// FirstBackoff and MaxBackoff bound the wait of a member that keeps being excluded.
	FirstBackoff, MaxBackoff int
	// Settled is how long a member must stay for its exclusions to be forgotten.
	Settled int
	// Return is how long the group allows for an excluded member to come back. It outlasts
	// the longest back-off.
	Return int

	// Wedged is how long a view change may take before a process asks for another coordinator.
	Wedged int
	// BrokenLink is how long two members may fail to reach each other before one is dropped.
	// It outlasts Unacknowledged, in case one of the two is simply dead.
	BrokenLink int
	// Stuck is how long an application may hold the senders back without progress.
	Stuck int
	// Grace is how long a stuck member is kept, in case the others are about to say the same
	// of themselves.
	Grace int

	// ElectionTurn is the time between two voters' turns to stand for election.
	ElectionTurn time.Duration
	// Heartbeat is how long a Raft follower believes in a leader that it does not hear.
	Heartbeat int
	// Quorum is how often a Raft leader checks that a majority still answers.
	Quorum int
	// Leaderless is how long requests wait for an election.
	Leaderless int
	// HandOver is how long a leader that is leaving waits for a successor.
	HandOver int
	// Abstention is how long a leader that has resigned leaves the others to elect another.
	Abstention int
	// Learner is how long a learner may be silent. It can always ask again.
	Learner int
	// Resubmit is the least that a sender waits before it concludes that its batches are lost.
	Resubmit int
	// A copy of a snapshot that makes no progress asks again after CopyRetry, and both sides
	// give it up after Copy.
	CopyRetry, Copy int
	// Snapshot is how long a full log, or a joiner, waits for an application to begin giving a snapshot.
	Snapshot int
	// A disk is slow if it takes SlowDisk to answer, and stalled if it takes StalledDisk.
	SlowDisk, StalledDisk int
	// Overload is how long a slow disk may be far behind the majority's. Like SlowDisk, it
	// does not depend on SuspectAfter.
	Overload int
	// Look is how long a FORCE sends hellos before it acts on who has answered.
	Look int
	// Request is how long a FORCE or a FORGET waits for others to act.
	Request int
}

// maxNetworkGrowth bounds the growth of the timers that wait for a new TCP connection.
const maxNetworkGrowth = 4

// maxProbe bounds the wait for a probe, since a stack that stops waits for its probes.
const maxProbe = 900 * time.Millisecond

// From returns the timeouts that go with suspectAfter. Zero stands for the default.
func From(suspectAfter time.Duration) Timeouts {
	const ms, s = time.Millisecond, time.Second
	t := Timeouts{SuspectAfter: cmp.Or(suspectAfter, Default)}
	t.Tick = t.Shrink(200 * ms)

	t.Dial = t.network(1 * s)
	t.Handshake = t.network(2 * s)
	t.Connection = 3 * s
	t.Probe = min(t.scale(500*ms), maxProbe)
	t.Doubt = t.Ticks(t.scale(600 * ms))
	t.Unacknowledged = t.Ticks(t.scale(2800 * ms))

	t.Hello = t.Ticks(t.Grow(2 * s))
	t.Bootstrap = t.Ticks(t.Grow(2 * s))
	t.Name = t.Ticks(t.Grow(4 * s))
	t.FirstBackoff = t.Ticks(t.scale(1 * s))
	t.MaxBackoff = t.Ticks(t.scale(30 * s))
	t.Settled = t.Ticks(t.scale(60 * s))
	t.Return = t.Ticks(t.Grow(60 * s))

	t.Wedged = t.Ticks(t.Grow(400 * ms))
	t.BrokenLink = t.Ticks(t.scale(4 * s))
	t.Stuck = t.Ticks(t.scale(10 * s))
	t.Grace = t.Ticks(t.scale(1 * s))

	t.ElectionTurn = t.Grow(20 * ms)
	t.Heartbeat = t.Ticks(t.Grow(1600 * ms))
	t.Quorum = t.Ticks(t.Grow(2 * s))
	t.Leaderless = t.Ticks(t.Grow(5 * s))
	t.HandOver = t.Ticks(t.Grow(2 * s))
	t.Abstention = t.Ticks(t.Grow(10 * s))
	t.Learner = t.Ticks(t.Grow(30 * s))
	t.Resubmit = t.Ticks(t.Grow(1 * s))
	t.CopyRetry = t.Ticks(t.Grow(2 * s))
	t.Copy = t.Ticks(t.Grow(5 * s))
	t.Snapshot = t.Ticks(t.Grow(60 * s))
	t.SlowDisk = t.Ticks(400 * ms)
	t.StalledDisk = t.Ticks(t.Grow(5 * s))
	t.Overload = t.Ticks(2 * s)
	t.Look = t.Ticks(t.network(600 * ms))
	t.Request = t.Ticks(t.Grow(9 * s))
	return t
}

// Listen returns how long a process listens for an existing group before it founds one.
// Survivors redial at every tick, but a connection to a host that was silent takes seconds to
// give up. Loopback is never silent.
func (t *Timeouts) Listen(self netip.AddrPort) int {
	if self.Addr().IsLoopback() {
		return t.Ticks(time.Second)
	}
	return t.Ticks(t.network(t.Connection))
}

// Ticks returns the number of ticks that is nearest to d.
func (t *Timeouts) Ticks(d time.Duration) int { return int((d + t.Tick/2) / t.Tick) }

// Grow returns a timer that is d by default, and gets longer with SuspectAfter but never shorter.
func (t *Timeouts) Grow(d time.Duration) time.Duration { return max(d, t.scale(d)) }

// Shrink returns a period that is d by default, and gets shorter with SuspectAfter but never longer.
func (t *Timeouts) Shrink(d time.Duration) time.Duration { return min(d, t.scale(d)) }

// network is Grow for a timer that waits for a new TCP connection.
func (t *Timeouts) network(d time.Duration) time.Duration { return min(t.Grow(d), maxNetworkGrowth*d) }

// scale returns a timer that is d by default, and is proportional to SuspectAfter.
func (t *Timeouts) scale(d time.Duration) time.Duration {
	return d * time.Duration(t.SuspectAfter.Milliseconds()) / time.Duration(Default.Milliseconds())
}
