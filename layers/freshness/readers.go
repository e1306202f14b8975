package freshness

import (
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/logevent"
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

// A reader is a [layers.Demand] that has not been answered.
type reader struct {
	ticket uint64
	need   need
}

// readers answers the reads that have a bound. The application limits how many there are.
type readers struct {
	port            *stack.Port
	backlog         *backlog
	worker          *stack.Task // the strategy's task, which also calls serveWaiting
	waitForStrategy bool

	lastQuery uint64              // the ticket of the last query sent down
	atBarrier queue.Queue[reader] // one for each query that has not been answered
	waiting   []reader            // these wait for the strategy
	// Every update that was confirmed before completeAsOf has arrived. It is zero if no such time
	// is known.
	completeAsOf time.Duration
}

func (rs *readers) onDemand(d layers.Demand, now time.Duration) {
	n := need{keys: d.Keys, within: d.Within, upTo: rs.backlog.graph.lastSerial, at: now}
	if d.Quote {
		stack.Up(rs.port, layers.Met{Ticket: d.Ticket, Cost: len(rs.backlog.graph.plan(n))})
		return
	}
	r := reader{ticket: d.Ticket, need: n}
	if !rs.needsBarrier(d.Within, now) {
		rs.admit(r, now)
		return
	}
	rs.atBarrier.Push(r)
	rs.lastQuery++
	stack.Down(rs.port, layers.Query{Ticket: rs.lastQuery})
}

// needsBarrier reports whether an update that has not arrived yet could matter to a bound.
func (rs *readers) needsBarrier(w layers.Staleness, now time.Duration) bool {
	if w == (layers.Staleness{}) {
		return false
	}
	boundsOnlyAge := w == layers.Staleness{Age: w.Age}
	if !boundsOnlyAge || rs.completeAsOf == 0 {
		return true
	}
	return now-rs.completeAsOf >= *w.Age
}

// onReadable takes the answer to every query up to a ticket.
func (rs *readers) onReadable(e layers.Readable, now time.Duration) {
	answered := rs.lastQuery - uint64(rs.atBarrier.Len())
	for ; answered < e.Ticket; answered++ {
		r := rs.atBarrier.Pop()
		if e.Refused {
			rs.port.Log().Debug("refused a read", "event", logevent.FreshnessReadRefused)
			stack.Up(rs.port, layers.Met{Ticket: r.ticket, Refusal: cannotKnow})
			continue
		}
		r.need.upTo = rs.backlog.graph.lastSerial
		rs.completeAsOf = r.need.at
		rs.admit(r, now)
	}
}

// admit takes a reader once every update that matters to it has arrived.
func (rs *readers) admit(r reader, now time.Duration) {
	answered := rs.serve(r, now)
	if !answered {
		rs.waiting = append(rs.waiting, r)
	}
	rs.worker.Schedule()
}

// serve answers a reader, unless it must wait for the strategy. It reports whether it has answered.
func (rs *readers) serve(r reader, now time.Duration) bool {
	plan := rs.backlog.graph.plan(r.need)
	if len(plan) == 0 {
		stack.Up(rs.port, layers.Met{Ticket: r.ticket})
		return true
	}
	if !rs.waitForStrategy {
		rs.port.Log().Debug("refreshing for a read", "event", logevent.FreshnessRefreshing)
		rs.backlog.apply(plan...)
		stack.Up(rs.port, layers.Met{Ticket: r.ticket, Cost: len(plan)})
		return true
	}
	if now-r.need.at >= maxWait {
		stack.Up(rs.port, layers.Met{Ticket: r.ticket, Refusal: tooSlow})
		return true
	}
	return false
}

func (rs *readers) serveWaiting(now time.Duration) {
	rs.waiting = slices.DeleteFunc(rs.waiting, func(r reader) bool { return rs.serve(r, now) })
}

// onExcluded refuses the readers that wait for the strategy. The layer below refuses the others.
func (rs *readers) onExcluded() {
	rs.completeAsOf = 0
	for _, r := range rs.waiting {
		stack.Up(rs.port, layers.Met{Ticket: r.ticket, Refusal: cannotKnow})
	}
	rs.waiting = nil
}
