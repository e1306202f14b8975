package vsync

import (
	"net/netip"
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/view"
)

// A witness is a server that was dropped from the view and may still be running. It keeps its
// vote on view changes, under the incarnation that it had as a member, until it or another server
// has taken its place, it is known to have stopped, or no member has reached it for a minute. A view
// has witnesses only while it has fewer members than Expect.
//
// A witness holds no casts. So a cast is safe only once a majority of all voters hold it, or all
// members do, and every quorum includes a member. The two then always share a member.
//
// A witness has no reliable link under its old incarnation. It is asked in datagrams, which the
// coordinator repeats at each tick.

// A vote is this process's state as a witness.
type vote struct {
	group view.GroupID
	as    view.ID // zero if it is no witness

	// As an acceptor, of the change that ends the view of that number.
	number   uint64
	promised ballot
	accepted *proposal
}

// A poll asks a witness to promise a ballot or, with a Value, to accept that.
type poll struct {
	Group   view.GroupID
	Number  uint64
	Witness view.ID
	Ballot  ballot
	Value   *charter
	// Current is the charter of view Number. The poll makes the witness forget the change that led
	// there, so it must be able to tell the outcome to members that still ask about that.
	Current charter
}

// A pollAnswer says where a witness stands after a poll.
type pollAnswer struct {
	Group    view.GroupID
	Number   uint64
	Witness  view.ID
	Promised ballot
	Accepted *proposal
}

func (c *charter) hasWitness(id view.ID) bool {
	return slices.ContainsFunc(c.Witnesses, func(w view.Member) bool { return w.ID == id })
}

// nextWitnesses returns those of the next view, the latest to have been a member first. It keeps no
// more silent ones than leave the rest a quorum, which matters when members leave.
func (e *epoch) nextWitnesses(next *charter) []view.Member {
	if level.Of(next.View.Settings) < level.Witnesses {
		return nil
	}
	candidates := slices.DeleteFunc(slices.Clone(e.voters), func(p *peer) bool {
		isMember := slices.ContainsFunc(next.View.Members, func(m view.Member) bool { return m.Name == p.Name })
		return isMember || p.standing.Leaving || e.isLost(p)
	})
	candidates = candidates[:min(len(candidates), max(next.Expect-len(next.View.Members), 0))]
	silentAllowed := len(next.View.Members) + len(slices.DeleteFunc(slices.Clone(candidates), (*peer).suspected))
	var witnesses []view.Member
	for _, p := range candidates {
		if p.suspected() && silentAllowed == 0 {
			continue
		}
		if p.suspected() {
			silentAllowed--
		}
		witnesses = append(witnesses, p.Member)
	}
	return witnesses
}

// isLost reports whether a voter is not expected back. A witness that will never vote makes a
// quorum harder to reach, so one that has been silent for long is given up too.
func (e *epoch) isLost(p *peer) bool { return p.stopped || p.unreachedTicks >= e.timeouts.Return }

func (l *layer) logSilentWitnesses() {
	for _, w := range l.cur.witnesses {
		if l.cur.isLost(w) && !w.stopped {
			l.port.Log().Info("an excluded server has been silent for too long to keep its vote", "server", w.Name)
		}
	}
}

// keepVote is for a process that has learnt of a later view, which it may be in or not. Giving a
// vote up is always safe.
func (l *layer) keepVote(later *charter) {
	switch {
	case later.hasWitness(l.self.ID):
		l.vote = vote{group: later.View.Group, as: l.self.ID}
	case !later.hasWitness(l.vote.as):
		l.vote = vote{}
	}
}

// followAsWitness has a witness that is outside pass on the latest view that it hears of. A member
// that is left behind in an earlier one may reach nobody else.
func (l *layer) followAsWitness(c *charter) {
	o := &l.outside
	if c != nil && c.hasWitness(l.self.ID) {
		l.takeUpVote(c)
	}
	if c == nil || l.vote.as == 0 || o.former == nil {
		return
	}
	if c.View.Group == o.former.View.Group && c.View.Number > o.former.View.Number {
		o.former = c
	}
}

// takeUpVote is for a founder that was dropped from the first view before it heard of that view.
func (l *layer) takeUpVote(c *charter) {
	l.keepVote(c)
	l.outside.former, l.outside.founding = c, founding{}
	l.reincarnate()
}

// callForHelp tells the witnesses at once when the view has become too small to serve.
func (l *layer) callForHelp() {
	e := l.cur
	wasShort := e.short
	e.short = e.isShort()
	if e.short && !wasShort {
		for _, w := range e.witnesses {
			l.greet(w.Addr, false)
		}
	}
}

// hearWitness takes in the answer to a greeting, which may be from a witness's address.
func (l *layer) hearWitness(g *greeting) {
	for _, w := range l.cur.witnesses {
		switch {
		case g.Witness == w.ID:
			w.silent, w.stopped = false, false
			w.heardAt, w.unreachedTicks = l.ticks, 0
		case g.From.Addr == w.Addr && g.From.ID != w.ID:
			w.silent, w.stopped = true, true
		}
	}
}

// noteStopped records that no process of this view's is at an address any more.
func (e *epoch) noteStopped(addr netip.AddrPort) {
	for _, p := range e.voters {
		if p.Addr == addr && p != e.me {
			p.stopped, p.silent = true, p.silent || p.witness
		}
	}
}

// watchWitnesses runs at every tick.
func (l *layer) watchWitnesses() {
	e := l.cur
	for _, w := range e.witnesses {
		if l.ticks-w.heardAt >= l.timeouts.Greeting && w.ID != l.vote.as {
			w.silent = true
		}
		switch {
		case !slices.ContainsFunc(membersOf(e.trusted()), func(m *peer) bool { return !m.suspects(w) }):
			w.unreachedTicks++
		case e.standingsKnown():
			w.unreachedTicks = 0
		}
		if r := e.round; r != nil && slices.Contains(r.asked, w) && !r.has(w) {
			l.pollWitness(w, r)
		}
	}
}

// pollWitness asks what the round's phase calls for. A witness has nothing to flush.
func (l *layer) pollWitness(w *peer, r *round) {
	v := l.cur.View
	p := poll{Group: v.Group, Number: v.Number, Witness: w.ID, Ballot: r.ballot, Current: l.cur.charter}
	if r.phase == accepting {
		p.Value = &r.value
	}
	l.post(w.Addr, kindPoll, codec.Encode(p))
}

// onPoll is the witness's side. A poll about a later view shows that all earlier changes are
// decided, so only the latest is remembered.
func (l *layer) onPoll(from netip.AddrPort, p poll) {
	if !p.Current.valid() {
		return
	}
	if l.cur == nil {
		l.followAsWitness(&p.Current)
	} else if l.cur.View.Group == p.Current.View.Group {
		l.learn(p.Current)
	}
	v := &l.vote
	if v.as == 0 || p.Witness != v.as || p.Group != v.group || p.Number < v.number {
		return
	}
	if p.Value != nil && !p.Value.valid() {
		return
	}
	if p.Number > v.number {
		*v = vote{group: v.group, as: v.as, number: p.Number}
	}
	if !p.Ballot.less(v.promised) {
		l.port.Log().Debug("voted as a witness", "view", p.Number, "round", p.Ballot.Round)
		v.promised = p.Ballot
		if p.Value != nil {
			v.accepted = &proposal{p.Ballot, *p.Value}
		}
	}
	answer := pollAnswer{Group: v.group, Number: v.number, Witness: v.as, Promised: v.promised, Accepted: v.accepted}
	l.post(from, kindPollAnswer, codec.Encode(answer))
}

func (l *layer) onPollAnswer(_ netip.AddrPort, a pollAnswer) {
	e := l.cur
	if e == nil || a.Group != e.View.Group || a.Number != e.View.Number {
		return
	}
	i := slices.IndexFunc(e.witnesses, func(w *peer) bool { return w.ID == a.Witness })
	if i < 0 || a.Accepted != nil && !a.Accepted.Value.valid() {
		return
	}
	w := e.witnesses[i]
	l.onOutbid(w, a.Promised)
	if a.Accepted != nil && a.Accepted.Ballot == a.Promised {
		l.onVote(w, a.Promised, accepting)
	} else if l.onVote(w, a.Promised, preparing) {
		e.round.noteAccepted(a.Accepted)
	}
}
