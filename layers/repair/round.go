package repair

import (
	"cmp"
	"slices"

	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A round is a message to each of several holders, and the wait for their answers. An access has
// one round at a time, and reuses this struct.
type round struct {
	ticket  uint64
	awaited []view.ID // one entry for each unanswered message
	next    func()    // what follows the round
	isProbe bool
	found   findings // of the latest probe
}

// rounds are the rounds that are waiting for answers.
type rounds struct {
	out  *outbox
	open []*round // ordered by ticket
}

// begin sends the messages, and calls next once each has been answered or its peer is lost.
func (rs *rounds) begin(r *round, kind uint64, messages drafts, next func()) {
	if len(messages) == 0 {
		next()
		return
	}
	r.ticket = rs.out.newTicket()
	r.next = next
	r.isProbe = kind == kindProbe
	r.awaited = r.awaited[:0]
	rs.open = append(rs.open, r)
	for _, m := range messages {
		r.awaited = append(r.awaited, m.to)
		rs.out.send(m.to, m.body, kind, r.ticket)
	}
}

func (rs *rounds) search(ticket uint64) (index int, isOpen bool) {
	return slices.BinarySearchFunc(rs.open, ticket, func(r *round, ticket uint64) int {
		return cmp.Compare(r.ticket, ticket)
	})
}

func (rs *rounds) onAnswer(from view.ID, ticket uint64, msg stack.Message) {
	index, isOpen := rs.search(ticket)
	if !isOpen {
		return
	}
	r := rs.open[index]
	i := slices.Index(r.awaited, from)
	if i < 0 {
		return
	}
	r.awaited = slices.Delete(r.awaited, i, i+1)
	if r.isProbe {
		r.found.add(msg)
	}
	rs.endIfAnswered(r)
}

func (rs *rounds) endIfAnswered(r *round) {
	index, isOpen := rs.search(r.ticket)
	if isOpen && len(r.awaited) == 0 {
		rs.open = slices.Delete(rs.open, index, index+1)
		r.next()
	}
}

// stopAwaitingLost gives up on the peers that are out of reach. A probe that loses a peer is
// incomplete, since the same server may be back in another session.
func (rs *rounds) stopAwaitingLost(place *placement) {
	isLost := func(id view.ID) bool { return !place.Has(id) }
	for _, r := range slices.Clone(rs.open) {
		before := len(r.awaited)
		r.awaited = slices.DeleteFunc(r.awaited, isLost)
		if r.isProbe && len(r.awaited) < before {
			r.found.incomplete = true
		}
		rs.endIfAnswered(r)
	}
}

// discardProbedRecords drops the records that the open probes have brought, because a peer is no
// longer trusted. Those probes will be repeated.
func (rs *rounds) discardProbedRecords() {
	for _, r := range rs.open {
		r.found.newer = nil
		if r.isProbe {
			r.found.incomplete = true
		}
	}
}
