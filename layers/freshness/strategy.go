package freshness

import (
	"time"

	"github.com/pilha-go/pilha/layers"
)

// The strategy applies at most a step of updates in one turn, so that readers get their turns too.
// The step doubles while a turn takes less than slowTurn, and otherwise halves.
const (
	maxStep  = 1024
	slowTurn = 2 * time.Millisecond
)

// A strategy decides when a replica applies updates that no reader has called for.
type strategy struct {
	cfg       Config
	dueUpTo   uint64        // the serial of the last update that Config.Every has made due
	lastRead  time.Duration // for Config.Idle
	step      int
	steppedAt time.Duration // when the last step left more to do; zero if it did not
}

// enforceBounds applies what a new update has put beyond a bound of Config.Keep, or beyond the
// limits of the backlog. The bound on age is left to applyDue.
func (s *strategy) enforceBounds(b *backlog, u *update) {
	keep := s.cfg.Keep
	if keep.Versions != nil || keep.Delta != nil {
		n := need{within: layers.Staleness{Versions: keep.Versions, Delta: keep.Delta}, upTo: b.graph.lastSerial}
		for _, t := range u.touches {
			n.keys = append(n.keys, t.Key)
		}
		b.apply(b.graph.plan(n)...)
	}
	for s.holdsTooMuch(&b.graph) {
		b.apply(b.graph.oldest())
	}
}

func (s *strategy) holdsTooMuch(g *graph) bool {
	if g.order.Len() > MaxPending || g.bytes > maxPendingBytes {
		return true
	}
	maxStaleKeys := s.cfg.Keep.Elements
	return maxStaleKeys != nil && len(g.chains) > *maxStaleKeys
}

// dueIn returns how much longer an update may wait, and whether the strategy limits that at all.
func (s *strategy) dueIn(u *update, now time.Duration) (wait time.Duration, limited bool) {
	limitTo := func(d time.Duration) {
		if !limited || d < wait {
			wait = d
			limited = true
		}
	}
	if u.serial <= s.dueUpTo {
		limitTo(0)
	}
	if s.cfg.Idle > 0 {
		limitTo(s.cfg.Idle - (now - s.lastRead))
	}
	if maxAge := s.cfg.Keep.Age; maxAge != nil {
		limitTo(*maxAge - (now - u.sentAt))
	}
	return wait, limited
}

// adaptStep sizes this turn's step by how long the last one took.
func (s *strategy) adaptStep(now time.Duration) {
	switch {
	case s.steppedAt == 0:
		s.step = 1
	case now-s.steppedAt < slowTurn:
		s.step = min(2*s.step, maxStep)
	default:
		s.step = max(s.step/2, 1)
	}
	s.steppedAt = 0
}

// A stepResult says how a step has ended.
type stepResult struct {
	applied int
	moreDue bool          // the step was too short for all that is due
	nextDue time.Duration // if positive, how long it is until the next update is due
}

// applyDue applies one step of the updates that are due, oldest first.
func (s *strategy) applyDue(b *backlog, now time.Duration) (result stepResult) {
	s.adaptStep(now)
	for u := b.graph.oldest(); u != nil; u = b.graph.oldest() {
		wait, limited := s.dueIn(u, now)
		if !limited || wait > 0 {
			result.nextDue = wait
			break
		}
		if result.applied == s.step {
			s.steppedAt = now
			result.moreDue = true
			break
		}
		b.apply(u)
		result.applied++
	}
	return result
}
