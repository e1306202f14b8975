package freshness

import (
	"time"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A strategy applies a step of updates in a turn, so that readers get theirs. The step doubles
// while a turn takes less than slowTurn, and otherwise halves.
const (
	maxStep  = 1024
	slowTurn = 2 * time.Millisecond
)

type strategy struct {
	worker    *stack.Task
	alarm     *stack.Timer
	due       uint64 // the serial up to which the period has come
	step      int
	steppedAt time.Duration // when a step last left more to do, or zero
	looked    time.Duration // when the waiting readers were last looked at
}

// keep applies what a new update has put beyond a bound, other than one on age.
func (l *layer) keep(u *update) {
	g, k := &l.held, l.cfg.Keep
	if k.Versions != nil || k.Delta != nil {
		n := need{within: layers.Staleness{Versions: k.Versions, Delta: k.Delta}, upTo: g.serial}
		for _, t := range u.touches {
			n.keys = append(n.keys, t.Key)
		}
		l.apply(g.plan(n)...)
	}
	for g.order.Len() > MaxPending || g.bytes > maxPendingBytes || k.Elements != nil && len(g.chains) > *k.Elements {
		l.apply(g.oldest())
	}
}

// waitFor returns how long the strategy lets an update wait from now, if it sets a limit.
func (l *layer) waitFor(u *update) (wait time.Duration, limited bool) {
	consider := func(d time.Duration) {
		if !limited || d < wait {
			wait, limited = d, true
		}
	}
	if u.serial <= l.due {
		consider(0)
	}
	if l.cfg.Idle > 0 {
		consider(l.cfg.Idle - (l.now() - l.lastRead))
	}
	if age := l.cfg.Keep.Age; age != nil {
		consider(*age - (l.now() - u.born))
	}
	return wait, limited
}

// lookEvery is how often the readers that wait are looked at, while the strategy does nothing.
const lookEvery = 50 * time.Millisecond

func (l *layer) work() {
	switch {
	case l.steppedAt == 0:
		l.step = 1
	case l.now()-l.steppedAt < slowTurn:
		l.step = min(2*l.step, maxStep)
	default:
		l.step = max(l.step/2, 1)
	}
	l.steppedAt = 0
	next, done := time.Duration(0), 0
	for u := l.held.oldest(); u != nil; u = l.held.oldest() {
		wait, limited := l.waitFor(u)
		if next = wait; !limited || wait > 0 {
			break
		}
		if done++; done > l.step {
			l.steppedAt = l.now()
			l.worker.Schedule()
			break
		}
		l.apply(u)
	}
	if done > 0 || l.held.pending == 0 || l.now()-l.looked >= lookEvery {
		l.looked = l.now()
		l.serveReady()
	}
	if len(l.ready) > 0 && (next <= 0 || next > lookEvery) {
		next = lookEvery
	}
	if next > 0 {
		l.alarm.After(next)
	}
	if l.shown != l.held.pending {
		l.shown = l.held.pending
		stack.Up(l.port, view.Figure{Name: "pending", Value: uint64(l.shown)})
	}
}
