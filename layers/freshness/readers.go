package freshness

import (
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

const (
	// maxWait is how long a reader waits for the strategy. It is within the servers' deadline.
	maxWait = 5 * time.Second

	cannotKnow = "this replica is cut off from its group, so it cannot know how stale it is; ask another"
	tooSlow    = "this replica's strategy has not refreshed it enough in 5 s; ask another"
)

type reader struct {
	ticket uint64
	need
}

// readers are those with a bound. The application limits how many there are.
type readers struct {
	barriers  uint64 // the ticket of the last query
	uncertain queue.Queue[reader]
	ready     []reader
	// All that was confirmed before knownAsOf has arrived.
	knownAsOf time.Duration
	lastRead  time.Duration
}

func (l *layer) onDemand(d layers.Demand) {
	r, w := reader{d.Ticket, need{d.Keys, d.Within, l.held.serial, l.now()}}, d.Within
	if d.Quote {
		stack.Up(l.port, layers.Met{Ticket: d.Ticket, Cost: len(l.held.plan(r.need))})
		return
	}
	l.lastRead = r.at
	if w == (layers.Staleness{}) || w == (layers.Staleness{Age: w.Age}) && l.knownAsOf != 0 && r.at-l.knownAsOf < *w.Age {
		l.admit(r)
		return
	}
	l.uncertain.Push(r)
	l.barriers++
	stack.Down(l.port, layers.Query{Ticket: l.barriers})
}

func (l *layer) onReadable(e layers.Readable) {
	for l.barriers-uint64(l.uncertain.Len()) < e.Ticket {
		if r := l.uncertain.Pop(); e.Refused {
			l.port.Log().Debug("refused a read")
			stack.Up(l.port, layers.Met{Ticket: r.ticket, Refusal: cannotKnow})
		} else {
			r.upTo, l.knownAsOf = l.held.serial, r.at
			l.admit(r)
		}
	}
}

// admit takes a reader for whom all has arrived that counts.
func (l *layer) admit(r reader) {
	if !l.serve(r) {
		l.ready = append(l.ready, r)
	}
	l.worker.Schedule()
}

// serve reports whether the reader has been answered.
func (l *layer) serve(r reader) bool {
	answer, plan := layers.Met{Ticket: r.ticket}, l.held.plan(r.need)
	switch {
	case len(plan) == 0:
	case !l.cfg.Wait:
		l.port.Log().Debug("refreshing for a read")
		l.apply(plan...)
		answer.Cost = len(plan)
	case l.now()-r.at < maxWait:
		return false
	default:
		answer.Refusal = tooSlow
	}
	stack.Up(l.port, answer)
	return true
}

func (l *layer) serveReady() { l.ready = slices.DeleteFunc(l.ready, l.serve) }

func (l *layer) refuseReady() {
	for _, r := range l.ready {
		stack.Up(l.port, layers.Met{Ticket: r.ticket, Refusal: cannotKnow})
	}
	l.ready = nil
}
