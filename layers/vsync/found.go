package vsync

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/view"
)

// founding is a process's part in founding a group. Under Config.Expect, of
// those with enough in reach, the one with the lowest address leads an attempt,
// and the others promise themselves to it. A promise ends only when a greeting
// from the leader, or from a process that has taken its address or its name, shows
// that the attempt is over: never on a timeout, or on a suspicion.
type founding struct {
	quietSince int // when a group was last heard of
	// heardOf are the members of that group, less those known to be gone. While
	// there are any, the process founds no other, even if they fall silent.
	heardOf []view.Member
	ready   bool // Expect processes are in reach

	attempt   view.GroupID
	attemptAt int

	promise view.GroupID
	leader  view.Member
}

func (f *founding) heardOfGroup(now int) { f.quietSince, f.attempt = now, 0 }

// gone records that no member of the group heard of is at addr.
func (f *founding) gone(addr netip.AddrPort) {
	f.heardOf = slices.DeleteFunc(f.heardOf, func(m view.Member) bool { return m.Addr == addr })
}

// succeeded records that m, which is in no group, runs in place of any member of that group with
// its address or its name. A server may come back at another address.
func (f *founding) succeeded(m view.Member) {
	f.heardOf = slices.DeleteFunc(f.heardOf, func(o view.Member) bool { return o.Addr == m.Addr || o.Name == m.Name })
}

// knownGroup says which group rules out founding another, or returns "".
func (l *layer) knownGroup() string {
	veteran := func(name string) string {
		return fmt.Sprintf("no member of the group that %s was in can be reached; if all are lost, use FORCE on %[1]s", name)
	}
	if l.outside.former != nil {
		return veteran(l.whereToForce(l.self.Name))
	}
	var furthest *sighting
	for _, s := range l.neighbours.sightings {
		hasBeenInAGroup := s.Charter != nil || s.Former != nil
		if hasBeenInAGroup && (furthest == nil || s.isAheadOf(furthest)) {
			furthest = s
		}
	}
	if furthest != nil {
		return veteran(furthest.From.Name)
	}
	if heard := l.outside.heardOf; len(heard) > 0 && (l.cfg.Expect > 0 || !l.neighbours.contacts.Seeded) {
		return fmt.Sprintf("member %s at %s has fallen silent; if its whole group is lost, restart this server", heard[0].Name, heard[0].Addr)
	}
	return ""
}

func (s *sighting) isAheadOf(o *sighting) bool {
	return s.StateOf != nil && (o.StateOf == nil || o.StateOf.before(s.StateOf))
}

// objection says why this process cannot found a group together with s.
func (l *layer) objection(s *sighting) string {
	self := membership.Founder{Member: l.self, Expect: l.cfg.Expect, Profile: l.profile}
	return self.Objection(membership.Founder{Member: s.From, Expect: s.Expect, Profile: s.Profile})
}

// considerFounding answers the attempt that a greeting may carry.
func (l *layer) considerFounding(s *sighting) {
	o := &l.outside
	if s.Charter != nil {
		o.heardOf = slices.Clone(s.Charter.View.Members)
		o.succeeded(l.self)
	} else if !slices.Contains(o.heardOf, s.From) { // else it has yet to hear of its own admission
		o.succeeded(s.From)
	}
	leaderMoved := s.From.Name == o.leader.Name && l.neighbours.at(o.leader.Addr) == nil
	if (s.From.Addr == o.leader.Addr || leaderMoved) && s.Attempt != o.promise {
		o.promise, o.leader = 0, view.Member{}
	}
	outranked := o.attempt == 0 || s.From.Addr.Compare(l.self.Addr) < 0
	if s.Attempt == 0 || o.promise != 0 || !outranked || l.leaving || l.knownGroup() != "" || l.objection(s) != "" {
		return
	}
	l.makeOffer(offer{Group: s.Attempt})
	o.attempt, o.promise, o.leader = 0, s.Attempt, s.From
	l.greet(o.leader.Addr, true)
}

// found takes the next step towards a new group, if this process may found
// one, and returns what it is waiting for.
func (l *layer) found() string {
	o := &l.outside
	if reason := l.knownGroup(); reason != "" {
		o.heardOfGroup(l.ticks)
		return reason
	}
	if l.cfg.Expect == 0 && l.neighbours.contacts.Seeded {
		return "no group found yet" + l.seedTrouble()
	}
	if o.promise != 0 {
		return fmt.Sprintf("waiting for %s to found the group; if it is lost, restart this server", o.leader.Addr)
	}
	var partners []*sighting
	objections := ""
	for _, s := range l.neighbours.sightings {
		if why := l.objection(s); why != "" {
			objections += "; " + why
		} else if l.cfg.Expect > 1 && l.reaches(s) {
			partners = append(partners, s)
		}
	}
	o.ready = len(partners)+1 >= l.cfg.Expect
	switch first := slices.IndexFunc(partners, func(s *sighting) bool { return s.Ready }); {
	case l.ticks-o.quietSince < l.timeouts.Listen(l.self.Addr):
		return membership.Listening
	case !o.ready:
		o.attempt = 0
		return fmt.Sprintf("waiting for %d servers, and %d are in reach", l.cfg.Expect, len(partners)+1) + objections + l.seedTrouble()
	case first >= 0 && partners[first].From.Addr.Compare(l.self.Addr) < 0:
		o.attempt = 0
		return fmt.Sprintf("waiting for %s to found the group", partners[first].From.Addr)
	}
	if o.attempt == 0 || l.ticks-o.attemptAt >= l.timeouts.Founding {
		o.attempt, o.attemptAt = view.GroupID(l.random()), l.ticks
		l.makeOffer(offer{Group: o.attempt})
		l.greetAround()
	}
	c := l.firstCharter(partners)
	if len(c.View.Members) >= l.cfg.Expect {
		l.admit(c)
	}
	return "founding the group"
}

// firstCharter returns a view of this process and the partners promised to it.
func (l *layer) firstCharter(partners []*sighting) charter {
	c := charter{Expect: l.cfg.Expect}
	c.View = view.View{Group: l.outside.attempt, Number: 1, Members: []view.Member{l.self}, Settings: slices.Clone(l.profile)}
	if !l.neighbours.contacts.Seeded {
		c.addFounder(l.self.Addr)
	}
	common := l.supported
	for _, s := range l.neighbours.sightings { // the rest may be about to join
		common = min(common, s.Supports.Level())
	}
	for _, s := range partners {
		shared, differences := membership.Agree(c.View.Settings, s.Profile, "")
		clash := slices.ContainsFunc(c.View.Members, func(m view.Member) bool { return m.Name == s.From.Name || m.ID == s.From.ID })
		if s.Promise != l.outside.attempt || differences != "" || clash || len(c.View.Members) == view.MaxMembers {
			continue
		}
		c.View.Members, c.View.Settings = append(c.View.Members, s.From), shared
		if s.Founder {
			c.addFounder(s.From.Addr)
		}
	}
	for i := range c.View.Settings {
		c.View.Settings[i].Default = false
	}
	c.View.Settings = level.Mark(c.View.Settings, common)
	slices.SortFunc(c.View.Members, func(a, b view.Member) int { return cmp.Compare(a.Name, b.Name) })
	c.raiseFloor()
	return c
}
