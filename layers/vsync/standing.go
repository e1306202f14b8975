package vsync

import (
	"cmp"
	"reflect"
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

func (l *layer) onSuspicion(s layers.Suspicion) {
	if l.cur == nil {
		return
	}
	if p := l.cur.byID[s.Peer]; p != nil {
		l.port.Log().Debug("suspicion", "member", p.Name, "suspected", s.Suspected)
		p.silent = s.Suspected
		p.stopped = p.stopped && s.Suspected
		l.review.Schedule()
	}
}

// onSevered hears that another incarnation answers in a peer's place. Had the peer only been
// excluded, this view would be over.
func (l *layer) onSevered(s layers.Severed) {
	if l.cur != nil && l.cur.byID[s.Peer] != nil {
		l.cur.byID[s.Peer].stopped = true
	}
	stack.Up(l.port, s)
}

func (l *layer) onCaughtUp(c view.CaughtUp) {
	if c.Self == l.self.ID {
		l.caughtUp = true
		l.review.Schedule()
	}
}

func (l *layer) onStanding(from *peer, s standing) {
	from.standing = s
	if s.Supports != 0 {
		l.noteRelease(from.Name, s.Supports)
	}
}

// shareStanding tells the view if this process's standing has changed.
func (l *layer) shareStanding() {
	e := l.cur
	now := standing{
		Wedged:   e.wedgedTicks >= l.timeouts.Wedged,
		Stuck:    l.holds.Ticks >= l.timeouts.Stuck,
		Leaving:  e.me.standing.Leaving || l.leaving && l.owed == 0,
		CaughtUp: l.caughtUp && !e.me.member,
	}
	if e.level < l.supported {
		now.Supports = level.Announce(l.supported)
	}
	for _, p := range slices.Concat(e.peers, e.witnesses) {
		if p.suspected() {
			now.Suspects = append(now.Suspects, p.ID)
		}
	}
	was := e.me.standing
	e.me.standing = now
	e.me.standing.Outlook = e.outlook() // it goes by the suspects just set
	if reflect.DeepEqual(e.me.standing, was) {
		return
	}
	msg := codec.Encode(e.me.standing)
	for _, p := range e.peers {
		if p != e.me {
			l.send(p, kindStanding, msg)
		}
	}
}

func (p *peer) suspects(o *peer) bool { return slices.Contains(p.standing.Suspects, o.ID) }

// coordinator returns the fittest member that this process trusts and that has,
// by its own word, a quorum in reach; or nil. If any member has a quorum in
// reach, then all that the fittest such member reaches will name it.
func (e *epoch) coordinator() (fittest *peer) {
	for _, c := range e.peers {
		if !c.member || c.suspected() || fittest != nil && fittest.outranks(c) {
			continue
		}
		// Witnesses help only towards a view that serves, or that loses no member. Otherwise
		// they could vote the state away from the members with which they could serve.
		witnessesHelp := c.standing.Outlook == fullyLinked || e.onlySpreadsState(c)
		if e.quorum(func(p *peer) bool { return !c.suspects(p) && (witnessesHelp || !p.witness) }) {
			fittest = c
		}
	}
	return fittest
}

// onlySpreadsState reports whether a view of c's making would keep every member, and make one of a joiner.
// That one may then reach enough others to serve, where c does not.
func (e *epoch) onlySpreadsState(c *peer) bool {
	awaitsPromotion := func(p *peer) bool { return !p.member && p.standing.CaughtUp && !c.suspects(p) }
	wouldBeLost := func(p *peer) bool { return p.member && c.suspects(p) }
	return slices.ContainsFunc(e.peers, awaitsPromotion) && !slices.ContainsFunc(e.peers, wouldBeLost)
}

// outranks reports whether p is fitter to coordinate than o: by its outlook, and then by age.
func (p *peer) outranks(o *peer) bool {
	return cmp.Or(cmp.Compare(p.standing.Outlook, o.standing.Outlook), cmp.Compare(p.index, o.index)) < 0
}

// canDoWithoutStuck reports whether the group could go on without its stuck members. It could if
// the others in reach are a quorum. It also could if the stuck ones are a minority of the expected
// servers and another member has the state: that member may reach servers which this process does not.
func (e *epoch) canDoWithoutStuck(inReach func(*peer) bool) bool {
	makesProgress := func(p *peer) bool { return inReach(p) && !p.standing.Stuck }
	if e.quorum(makesProgress) {
		return true
	}
	members := membersOf(e.peers)
	stuck := 0
	for _, p := range members {
		if p.standing.Stuck {
			stuck++
		}
	}
	return 2*stuck < e.Expect && slices.ContainsFunc(members, makesProgress)
}

// dispensable reports whether p is stuck, and has been while the group could do without it.
func (e *epoch) dispensable(p *peer) bool {
	return p.standing.Stuck && p.stuckTicks >= e.timeouts.Grace
}

// brokenLinks counts the processes among group that p cannot reach, or that
// cannot reach p.
func brokenLinks(p *peer, group []*peer) int {
	n := 0
	for _, o := range group {
		if o != p && (p.suspects(o) || o.suspects(p)) {
			n++
		}
	}
	return n
}

func (e *epoch) trusted() []*peer {
	return slices.DeleteFunc(slices.Clone(e.peers), (*peer).suspected)
}

// watchView times the wedge, those who are stuck, the broken links and the requests.
func (l *layer) watchView() {
	e := l.cur
	e.age++
	e.outbid = false
	if e.wedged() {
		e.wedgedTicks++
	}
	restMove := e.canDoWithoutStuck(func(p *peer) bool { return !p.suspected() })
	for _, p := range e.peers {
		if p.stuckTicks++; !p.standing.Stuck || !restMove {
			p.stuckTicks = 0
		}
	}
	if trusted := e.trusted(); slices.ContainsFunc(trusted, func(p *peer) bool { return brokenLinks(p, trusted) > 0 }) {
		e.brokenLinkTicks++
	} else if e.standingsKnown() {
		e.brokenLinkTicks = 0
	}
	e.requests = slices.DeleteFunc(e.requests, func(r request) bool { return l.ticks-r.heardAt >= l.timeouts.Greeting })
}
