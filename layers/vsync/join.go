package vsync

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A process that keeps being excluded waits before it rejoins: not at all the
// first time, then for a time that doubles, because each exclusion stalls the
// group until it is noticed. A long enough stay wipes the slate.
const (
	firstBackoffTicks = 5
	maxBackoffTicks   = 150
	settledTicks      = 300
)

// outside is the state of a process that is looking for its group.
type outside struct {
	former  *charter // the latest view known of the group that excluded it
	offer   offer
	greeted offer // the view whose members have been greeted without waiting for a tick
	asked   bool  // a request has gone out during this tick
	reason  string

	admittedAt  int
	backoff     int
	barredUntil int

	founding
}

// An offer is what an incarnation has been offered to: the successor of a
// view, or with Number 0 a founding.
type offer struct {
	Group  view.GroupID
	Number uint64
}

func (o *outside) admitted(now int) {
	o.admittedAt, o.founding = now, founding{}
}

func (o *outside) excluded(later charter, now int) {
	if now-o.admittedAt >= settledTicks {
		o.backoff = 0
	}
	o.former, o.barredUntil = &later, now+o.backoff
	o.backoff = min(max(2*o.backoff, firstBackoffTicks), maxBackoffTicks)
	o.reason = "excluded from the group, and looking for it"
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
	if reason := l.foreignSeeds(); reason != "" {
		l.port.Fail(&view.RefusedError{Reason: reason})
		return
	}
	l.outside.reason = l.found()
}

// join asks for admission once every process of the view has answered, so that
// one with a broken link is not admitted only to be dropped. It returns what it
// is waiting for.
func (l *layer) join(s *sighting) string {
	o, v := &l.outside, s.Charter.View
	this := offer{v.Group, v.Number}
	if v.Has(l.self.ID) || o.offer.Group == v.Group && o.offer.Number > v.Number {
		return "being admitted"
	}
	if _, differences := agree(l.profile, v.Settings, "in the group"); differences != "" {
		l.port.Fail(&view.RefusedError{Reason: fmt.Sprintf("%s (met at %s)", differences, s.From.Addr)})
		return differences
	}
	if !s.Quorate {
		return "the group has lost its majority, and a new or restarted server has no vote; mend the network, or use FORCE on " + s.From.Name
	}
	if l.ticks < o.barredUntil {
		return "excluded again and again, so waiting before it rejoins"
	}
	reason := ""
	for _, m := range v.All() {
		seen := l.neighbours.at(m.Addr)
		switch {
		case m.Addr == l.self.Addr:
			reason = "waiting for the group to drop the member that was at this address"
		case !l.reaches(seen) || seen.From.ID != m.ID:
			reason = fmt.Sprintf("member %s at %s does not answer", m.Name, m.Addr)
			if o.greeted != this {
				l.greet(m.Addr, false)
			}
		case m.Name == l.self.Name:
			l.port.Fail(&view.RefusedError{Reason: fmt.Sprintf("the name %s is taken by the member at %s", m.Name, m.Addr)})
			return "its name is taken"
		}
	}
	o.greeted = this
	if len(v.All()) >= view.MaxMembers {
		reason = fmt.Sprintf("the group is full, with %d members", view.MaxMembers)
	}
	if reason != "" {
		return reason
	}
	l.makeOffer(this)
	if !o.asked {
		o.asked, o.promise, o.leader = true, 0, netip.AddrPort{}
		l.post(v.Leader().Addr, kindRequest, codec.Encode(request{
			From: l.self, Group: v.Group, Number: v.Number,
			Profile: l.profile, Expect: l.cfg.Expect, Founder: !l.neighbours.contacts.Seeded,
		}))
	}
	return "being admitted"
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
	clashes := func(m view.Member) bool { return m.ID == r.From.ID || m.Name == r.From.Name || m.Addr == from }
	e.requests = slices.DeleteFunc(e.requests, func(o request) bool { return clashes(o.From) })
	_, differences := agree(r.Profile, e.View.Settings, "")
	if differences == "" && !l.leaving && !slices.ContainsFunc(e.View.All(), clashes) &&
		len(e.peers)+len(e.requests) < view.MaxMembers {
		e.requests = append(e.requests, r)
	}
}

// agree returns the settings that a process with mine and one with theirs would
// share, or the differences that rule it out. Where names the other side.
func agree(mine, theirs []stack.Setting, where string) (shared []stack.Setting, differences string) {
	var found []string
	for _, m := range mine {
		i := slices.IndexFunc(theirs, func(t stack.Setting) bool { return t.Name == m.Name })
		switch {
		case i < 0:
			found = append(found, fmt.Sprintf("%s is %q here but not set %s", m.Name, m.Value, where))
		case theirs[i].Default:
		case m.Default:
			m = theirs[i]
		case m.Value != theirs[i].Value && (m.Name != "stack" || len(found) == 0):
			// The list of layers comes last, and matters only if nothing else explains it.
			found = append(found, fmt.Sprintf("%s is %q here but %q %s", m.Name, m.Value, theirs[i].Value, where))
		}
		shared = append(shared, m)
	}
	if len(mine) == 0 {
		found = append(found, "no settings were given")
	}
	return shared, strings.Join(found, "; ")
}

// otherSeeds returns the seeds apart from this process.
func (l *layer) otherSeeds() []netip.AddrPort {
	return slices.DeleteFunc(slices.Clone(l.neighbours.contacts.Seeds), func(a netip.AddrPort) bool { return a == l.self.Addr })
}

// foreignSeeds returns the seeds' reason if all of them turn a newcomer away.
func (l *layer) foreignSeeds() string {
	n, reason := &l.neighbours, ""
	if l.outside.former != nil || n.contacts.Problem != "" {
		return ""
	}
	for _, seed := range l.otherSeeds() {
		f := n.failures[seed]
		if f.Cause != layers.Foreign {
			return ""
		}
		reason = cmp.Or(reason, fmt.Sprintf("%s: %s", seed, f.Detail))
	}
	return reason
}

// seedTrouble says which seeds cannot be reached and why, after a semicolon.
func (l *layer) seedTrouble() string {
	n, text := &l.neighbours, ""
	if n.contacts.Problem != "" {
		text = "; " + n.contacts.Problem
	}
	for _, seed := range l.otherSeeds() {
		if f, failed := n.failures[seed]; failed {
			text += fmt.Sprintf("; seed %s is unreachable: %s", seed, f.Detail)
		} else if len(n.sightings) == 0 {
			text += fmt.Sprintf("; seed %s does not answer, or cannot reach this server at %s", seed, l.self.Addr)
		}
	}
	return text
}
