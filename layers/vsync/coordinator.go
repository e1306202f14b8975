package vsync

import (
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/stack"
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
	case inCharge && !e.outbid && l.wantsNextView():
		l.prepare()
	}
}

func (l *layer) wantsNextView() bool {
	return l.forcing || l.cur.needsChange() || l.nextLevel() > l.cur.level
}

// needsChange reports whether the next view would differ, or must end a wedge.
func (e *epoch) needsChange() bool {
	if slices.ContainsFunc(e.peers, e.callsForChange) {
		return true
	}
	if slices.ContainsFunc(e.witnesses, e.isLost) {
		return true
	}
	next := e.choose(e.peers)
	return len(next.kept) < len(e.peers) || len(next.admitted) > 0
}

func (e *epoch) callsForChange(p *peer) bool {
	canLeave := !p.member || len(e.View.Members) > 1
	leaves := p.standing.Leaving && canLeave
	awaitsVote := p.standing.CaughtUp && !p.member
	mustGo := p.suspected() || e.dispensable(p)
	return mustGo || leaves || awaitsVote || p.standing.Wedged
}

func (l *layer) prepare() {
	e := l.cur
	e.highestRound++
	r := &round{
		ballot:  ballot{e.highestRound, e.me.ID},
		force:   l.forcing,
		asked:   slices.DeleteFunc(slices.Concat(e.peers, e.witnesses), (*peer).suspected),
		reports: map[*peer]report{},
	}
	e.round = r
	l.promise(e.me, r.ballot) // at once, to be wedged when relays come in
	l.port.Log().Debug("prepare", "view", e.View.Number, "round", r.ballot.Round, "force", r.force)
	msg := codec.Encode(prepare{Ballot: r.ballot, Held: e.held(), Force: r.force})
	l.ask(r, kindPrepare, msg)
}

// ask sends a phase's message to those that the round waits for.
func (l *layer) ask(r *round, kind uint64, msg stack.Message) {
	for _, p := range r.asked {
		if p.witness {
			l.pollWitness(p, r)
		} else {
			l.send(p, kind, msg)
		}
	}
}

func (l *layer) onReport(from *peer, rep report) {
	e := l.cur
	if !e.holds(rep.Held) || rep.Accepted != nil && !rep.Accepted.Value.valid() ||
		!l.onVote(from, rep.Ballot, preparing) {
		return
	}
	e.round.reports[from] = rep
	e.round.noteAccepted(rep.Accepted)
}

func (r *round) noteAccepted(a *proposal) {
	if a != nil && (r.earlier == nil || r.earlier.Ballot.less(a.Ballot)) {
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
// next view. Witnesses are waited for only to make a quorum.
func (l *layer) advance(r *round) {
	e := l.cur
	quorum := e.quorum(r.has)
	decided := r.phase == accepting && quorum
	awaited := func(p *peer) bool {
		if p.witness && quorum {
			return false
		}
		return !r.has(p) && !p.suspected()
	}
	if !decided && slices.ContainsFunc(r.asked, awaited) {
		return
	}
	// FORCE may do without a quorum for a new group, but not to finish a view of the old.
	if adopting := r.phase != preparing && r.earlier != nil; !quorum && (!r.force || adopting) {
		e.round, e.outbid = nil, true
		return
	}
	// A witness that has not promised yet can still accept: the value is chosen already.
	present := slices.DeleteFunc(slices.Clone(r.asked), func(p *peer) bool { return !r.has(p) && !p.witness })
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
			if p.witness { // it has nothing to flush, and safety does not rest on this phase's quorum
				r.answered = append(r.answered, p)
				continue
			}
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
		l.ask(r, kindAccept, codec.Encode(proposal{r.ballot, r.value}))
	case accepting:
		l.port.Log().Debug("decided", "next", r.value.View)
		l.install(r.value)
	}
}
