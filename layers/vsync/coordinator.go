package vsync

import (
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
)

type phase int

const (
	preparing phase = iota
	flushing
	accepting
)

// A round is one ballot's attempt to decide the next view.
type round struct {
	ballot   ballot
	force    bool
	phase    phase
	asked    []*peer
	answered []*peer
	reports  map[*peer]report
	earlier  *proposal // the highest that any of them has accepted
	cut      []uint64
	value    charter
}

// coordinate starts, advances or gives up this process's round.
func (l *layer) coordinate() {
	e := l.cur
	inCharge := l.forcing || e.coordinator() == e.me
	switch r := e.round; {
	case r != nil && (!inCharge || r.force != l.forcing):
		e.round = nil
		l.review.Schedule()
	case r != nil:
		l.advance(r)
	case inCharge && !e.outbid && (l.forcing || e.needsChange() || l.nextLevel() > e.level):
		l.prepare()
	}
}

func (e *epoch) needsChange() bool {
	return len(e.requests) > 0 || e.quarrelTicks >= e.timeouts.BrokenLink || slices.ContainsFunc(e.peers, func(p *peer) bool {
		canLeave := !p.votes || len(e.View.Members) > 1
		return p.suspected() || p.standing.Wedged || p.standing.CaughtUp && !p.votes ||
			p.standing.Leaving && canLeave || e.dispensable(p)
	})
}

func (l *layer) prepare() {
	e := l.cur
	e.highestRound++
	r := &round{
		ballot:  ballot{e.highestRound, e.me.ID},
		force:   l.forcing,
		asked:   e.trusted(),
		reports: map[*peer]report{},
	}
	e.round = r
	l.promise(e.me, r.ballot) // at once, to be wedged when relays come in
	l.port.Log().Debug("prepare", "view", e.View.Number, "round", r.ballot.Round, "force", r.force)
	msg := codec.Encode(prepare{Ballot: r.ballot, Held: e.held(), Force: r.force})
	for _, p := range r.asked {
		l.send(p, kindPrepare, msg)
	}
}

func (l *layer) onReport(from *peer, rep report) {
	e := l.cur
	if !e.holds(rep.Held) || rep.Accepted != nil && !rep.Accepted.Value.valid() ||
		!l.onVote(from, rep.Ballot, preparing) {
		return
	}
	r := e.round
	r.reports[from] = rep
	if a := rep.Accepted; a != nil && (r.earlier == nil || r.earlier.Ballot.less(a.Ballot)) {
		r.earlier = a
	}
}

// onVote counts an answer, if it is one that the round waits for.
func (l *layer) onVote(from *peer, b ballot, ph phase) bool {
	r := l.cur.round
	if r == nil || r.ballot != b || r.phase != ph || !slices.Contains(r.asked, from) || r.has(from) {
		return false
	}
	r.answered = append(r.answered, from)
	return true
}

func (r *round) has(p *peer) bool { return slices.Contains(r.answered, p) }

func (l *layer) onOutbid(_ *peer, b ballot) {
	e := l.cur
	e.highestRound = max(e.highestRound, b.Round)
	if e.round != nil && e.round.ballot.less(b) {
		l.port.Log().Debug("outbid", "view", e.View.Number, "round", e.round.ballot.Round)
		e.round, e.outbid = nil, true
	}
}

// advance ends a phase once all who are not suspected have answered. Waiting
// for more than a quorum is not for safety: it keeps the slower members in the
// next view.
func (l *layer) advance(r *round) {
	e := l.cur
	quorum := e.quorum(r.has)
	decided := r.phase == accepting && quorum
	if !decided && slices.ContainsFunc(r.asked, func(p *peer) bool { return !r.has(p) && !p.suspected() }) {
		return
	}
	// FORCE may do without a quorum for a new group, but not to finish a view of the old.
	if adopting := r.phase != preparing && r.earlier != nil; !quorum && (!r.force || adopting) {
		e.round, e.outbid = nil, true
		return
	}
	present := slices.DeleteFunc(slices.Clone(r.asked), func(p *peer) bool { return !r.has(p) })
	r.asked, r.answered = present, nil
	switch r.phase {
	case preparing:
		if !quorum {
			r.earlier = nil // FORCE starts a new line of views
		}
		r.phase, r.cut = flushing, e.held()
		l.port.Log().Debug("flush", "view", e.View.Number, "cut", r.cut)
		msg := codec.Encode(flush{r.ballot, r.cut})
		for _, p := range present {
			l.relay(p, r.reports[p].Held, r.cut)
			l.send(p, kindFlush, msg)
		}
	case flushing:
		r.phase = accepting
		if r.earlier != nil {
			r.value = r.earlier.Value // it may have been decided
			l.port.Log().Debug("adopted an earlier proposal", "round", r.earlier.Ballot.Round)
		} else {
			r.value = l.nextCharter(present, r.force)
			r.value.Cut = r.cut
		}
		l.port.Log().Debug("propose", "next", r.value.View)
		msg := codec.Encode(proposal{r.ballot, r.value})
		for _, p := range present {
			l.send(p, kindAccept, msg)
		}
	case accepting:
		l.port.Log().Debug("decided", "next", r.value.View)
		l.install(r.value)
	}
}
