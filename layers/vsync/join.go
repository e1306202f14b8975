package vsync

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/internal/timeouts"
	"github.com/pilha-go/pilha/view"
)

// outside is the state of a process that is looking for its group.
type outside struct {
	former  *charter // the latest view known of the group that excluded it
	offer   offer
	greeted offer            // the view whose members have been greeted without waiting for a tick
	asked   bool             // a request has gone out during this tick
	reached []netip.AddrPort // as that request said
	reason  string
	backoff membership.Backoff

	founding
}

// An offer is what an incarnation has been offered to: the successor of a
// view, or with Number 0 a founding.
type offer struct {
	Group  view.GroupID
	Number uint64
}

func (o *outside) admitted(now int) {
	o.backoff.Admitted(now)
	o.founding = founding{}
}

func (o *outside) excluded(later charter, now int, t *timeouts.Timeouts) {
	o.backoff.Excluded(now, t)
	o.former = &later
	o.reason = "excluded from the group, and looking for it"
}

// knowsLaterThan reports whether the process has heard of a later view of c's group.
func (o *outside) knowsLaterThan(c *charter) bool {
	return o.former != nil && o.former.View.Group == c.View.Group && o.former.View.Number > c.View.Number
}

// makeOffer readies an incarnation that has been offered to nothing else.
func (l *layer) makeOffer(to offer) {
	if l.outside.offer == to {
		return
	}
	if l.outside.offer != (offer{}) {
		l.reincarnate()
	}
	l.outside.offer, l.outside.asked = to, false
}

// mayJoin reports whether this process may join c's group. One that has been in
// a group joins only that group, or one forced from it.
func (l *layer) mayJoin(c *charter) bool {
	former := l.outside.former
	return former == nil || c.View.Group == former.View.Group || c.Parent == former.View.Group
}

// bestGroup returns the sighting with the most promising view, or nil.
func (l *layer) bestGroup() *sighting {
	var best *sighting
	rank := func(s *sighting) uint64 {
		if s.Quorate {
			return 1<<63 | s.Charter.View.Number
		}
		return s.Charter.View.Number
	}
	for _, s := range l.neighbours.sightings {
		if s.Charter != nil && l.mayJoin(s.Charter) && (best == nil || rank(s) > rank(best)) {
			best = s
		}
	}
	return best
}

// seekGroup takes the next step towards a view.
func (l *layer) seekGroup() {
	if l.leaving {
		return
	}
	if s := l.bestGroup(); s != nil {
		l.outside.heardOfGroup(l.ticks)
		l.outside.reason = l.join(s)
		return
	}
	for _, s := range l.neighbours.sightings {
		if s.Charter != nil && s.Charter.View.IsMember(s.From.ID) {
			l.meetRival(s.greeting)
		}
	}
	if reason := l.neighbours.contacts.Foreign(l.self.Addr); reason != "" && l.outside.former == nil {
		l.port.Fail(&view.RefusedError{Reason: reason})
		return
	}
	l.outside.reason = l.found()
}

// join asks for admission once every process of the view has answered, so that
// one with a broken link is not admitted only to be dropped. It returns what it
// is waiting for.
//
// A group that cannot serve as it is may do better to drop a member instead. The
// process then tells all members that it reaches which those are.
func (l *layer) join(s *sighting) string {
	o, v := &l.outside, s.Charter.View
	this := offer{v.Group, v.Number}
	if v.Has(l.self.ID) || o.offer.Group == v.Group && o.offer.Number > v.Number {
		return "being admitted"
	}
	if _, differences := membership.Admit(l.profile, v.Settings, l.supported); differences != "" {
		l.port.Fail(&view.RefusedError{Reason: fmt.Sprintf("%s (met at %s)", differences, s.From.Addr)})
		return differences
	}
	if !s.Quorate {
		place := s.From.Name
		if o.former != nil && !l.reachesMember(v) {
			place = l.whereToForce(l.self.Name)
		}
		return "the group has lost its majority, and a new or restarted server has no vote; " +
			"mend the network, or use FORCE on " + place
	}
	if l.holds.On() {
		return membership.Holding
	}
	short := l.heardShort(this)
	if o.backoff.Bars(l.ticks, need(s.Charter, short), &l.timeouts) {
		return membership.BackingOff
	}
	if len(v.All()) >= view.MaxMembers {
		return fmt.Sprintf("the group is full, with %d members", view.MaxMembers)
	}
	reached, obstacle := l.reachView(v)
	r := request{
		Group: v.Group, Number: v.Number, Profile: l.profile, Expect: l.cfg.Expect,
		Founder: !l.neighbours.contacts.Seeded, Supports: level.Announce(l.supported),
	}
	switch {
	case short:
		r.Reaches = l.addressesInReach()
		l.request(r, reached)
		return "the group needs more servers that all reach each other" + l.unreached(s.Charter)
	case obstacle == "":
		l.request(r, v.Members[:1])
	}
	return cmp.Or(obstacle, "being admitted")
}

// heardShort reports whether any member of a view says that it needs the servers outside.
func (l *layer) heardShort(of offer) bool {
	return slices.ContainsFunc(l.neighbours.sightings, func(s *sighting) bool {
		return s.Short && s.Charter != nil && of == offer{s.Charter.View.Group, s.Charter.View.Number}
	})
}

// need says how much a view lacks a server that is outside it. Of two voters, the younger cannot
// go on alone.
func need(c *charter, short bool) membership.Need {
	switch {
	case short || !c.View.Serves():
		return membership.Needed
	case len(c.View.Members)+len(c.Witnesses) <= 2:
		return membership.Wanted
	}
	return membership.Spare
}

// reachView returns the members that answer, and why the process cannot join all of the view, or "".
func (l *layer) reachView(v view.View) (reached []view.Member, obstacle string) {
	o, this := &l.outside, offer{v.Group, v.Number}
	for _, m := range v.All() {
		seen := l.neighbours.at(m.Addr)
		switch {
		case m.Addr == l.self.Addr:
			obstacle = "waiting for the group to drop the member that was at this address"
		case !l.reaches(seen) || seen.From.ID != m.ID:
			obstacle = fmt.Sprintf("member %s at %s does not answer", m.Name, m.Addr)
			if o.greeted != this {
				l.greet(m.Addr, false)
			}
		case m.Name == l.self.Name:
			l.port.Fail(&view.RefusedError{Reason: fmt.Sprintf("the name %s is taken by the member at %s", m.Name, m.Addr)})
			return nil, "its name is taken"
		case v.IsMember(m.ID):
			reached = append(reached, m)
		}
	}
	o.greeted = this
	return reached, obstacle
}

func (l *layer) reachesMember(v view.View) bool {
	return slices.ContainsFunc(l.neighbours.sightings, func(s *sighting) bool { return v.IsMember(s.From.ID) })
}

// unreached names, after a semicolon, the members and witnesses that do not answer.
func (l *layer) unreached(c *charter) string {
	var names []string
	for _, m := range slices.Concat(c.View.Members, c.Witnesses) {
		if m.Name != l.self.Name && !l.reaches(l.neighbours.at(m.Addr)) {
			names = append(names, m.Name)
		}
	}
	if len(names) == 0 {
		return ""
	}
	return "; this one cannot reach " + strings.Join(names, ", ")
}

func (l *layer) addressesInReach() (addrs []netip.AddrPort) {
	for _, s := range l.neighbours.sightings {
		if l.reaches(s) {
			addrs = append(addrs, s.From.Addr)
		}
	}
	return addrs
}

// request sends r from an incarnation that is offered to that view change alone. It does so once
// a tick, and again if it has come to reach others.
func (l *layer) request(r request, to []view.Member) {
	if len(to) == 0 {
		return
	}
	o := &l.outside
	l.makeOffer(offer{r.Group, r.Number})
	if o.asked && slices.Equal(o.reached, r.Reaches) {
		return
	}
	o.asked, o.reached = true, r.Reaches
	o.promise, o.leader = 0, view.Member{}
	r.From = l.self
	for _, m := range to {
		l.post(m.Addr, kindRequest, codec.Encode(r))
	}
}

func (l *layer) onRequest(from netip.AddrPort, r request) {
	e := l.cur
	if e == nil || r.From.Addr != from || !validMember(r.From) || r.Expect < 0 || r.Expect > view.MaxMembers {
		return
	}
	if r.Group != e.View.Group || r.Number != e.View.Number {
		l.greet(from, true)
		return
	}
	e.requests = slices.DeleteFunc(e.requests, func(o request) bool { return r.clashes(o.From) })
	_, differences := membership.Admit(r.Profile, e.View.Settings, r.Supports.Level())
	known := e.View.Has(r.From.ID) || e.hasWitness(r.From.ID)
	full := len(e.peers)+len(e.requests) >= view.MaxMembers
	if differences != "" || l.leaving || known || full {
		return
	}
	r.heardAt = l.ticks
	e.requests = append(e.requests, r)
}

// seedTrouble says which seeds cannot be reached and why, after a semicolon.
func (l *layer) seedTrouble() string {
	n := &l.neighbours
	return n.strangers.Objection(l.port.Now()) + n.contacts.Trouble(l.self.Addr, len(n.sightings) == 0)
}
