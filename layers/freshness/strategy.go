package freshness

import (
	"time"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// step is how many updates a strategy applies in one turn, so that readers get theirs.
const step = 1024

type strategy struct {
	worker *stack.Task
	alarm  *stack.Timer
	due    uint64        // the serial up to which the period has come
	looked time.Duration // when the waiting readers were last looked at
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
	for g.order.Len() > MaxPending || g.bytes > MaxPendingBytes || k.Elements != nil && len(g.chains) > *k.Elements {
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
	next, done := time.Duration(0), 0
	for u := l.held.oldest(); u != nil; u = l.held.oldest() {
		wait, limited := l.waitFor(u)
		if next = wait; !limited || wait > 0 {
			break
		}
		if done++; done > step {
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
