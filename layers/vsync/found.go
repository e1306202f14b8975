package vsync

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/pilha-go/pilha/view"
)

const (
	// listenTicks is how long a process listens for an existing group before
	// it founds one: five times what survivors take to redial a founder.
	listenTicks = 5
	// attemptTicks is how long a founding may wait for promises. Two that
	// have split them between them then start again.
	attemptTicks = 10

	listening = "listening for an existing group"
)

// founding is a process's part in founding a group under Config.Expect. The one
// with the lowest address leads an attempt, and the others promise themselves
// to it. A promise ends on evidence, never on a timeout: the leader says that
// the attempt is over, or is known to be dead.
type founding struct {
	quietSince int // when a group was last heard of

	attempt   view.GroupID
	attemptAt int

	promise view.GroupID
	leader  netip.AddrPort
}

func (f *founding) heardOfGroup(now int) { f.quietSince, f.attempt = now, 0 }

func (f *founding) release(leader netip.AddrPort) {
	if f.leader == leader {
		f.promise, f.leader = 0, netip.AddrPort{}
	}
}

// knowsOfGroup returns the name of a process, this one included, that is or was
// in a group.
func (l *layer) knowsOfGroup() (string, bool) {
	if l.outside.former != nil {
		return l.self.Name, true
	}
	for _, s := range l.neighbours.sightings {
		if s.Charter != nil || s.Former != nil {
			return s.From.Name, true
		}
	}
	return "", false
}

// objection says why this process cannot found a group together with s.
func (l *layer) objection(s *sighting) string {
	where := "on " + s.From.Name
	if s.Expect != l.cfg.Expect {
		return fmt.Sprintf("expect is %d here but %d %s", l.cfg.Expect, s.Expect, where)
	}
	if s.From.Name == l.self.Name {
		return fmt.Sprintf("the server at %s is named %s too", s.From.Addr, s.From.Name)
	}
	_, differences := agree(l.profile, s.Profile, where)
	return differences
}

// considerFounding answers the attempt that a greeting may carry.
func (l *layer) considerFounding(s *sighting) {
	o := &l.outside
	if s.Attempt != o.promise {
		o.release(s.From.Addr)
	}
	if _, known := l.knowsOfGroup(); known || s.Attempt == 0 || o.promise != 0 || l.leaving ||
		s.From.Addr.Compare(l.self.Addr) > 0 || l.objection(s) != "" {
		return
	}
	l.makeOffer(offer{Group: s.Attempt})
	o.attempt, o.promise, o.leader = 0, s.Attempt, s.From.Addr
	l.greet(o.leader, true)
}

// found takes the next step towards a new group, if this process may found
// one, and returns what it is waiting for.
func (l *layer) found() string {
	o := &l.outside
	if who, known := l.knowsOfGroup(); known {
		o.heardOfGroup(l.ticks)
		return fmt.Sprintf("no member of the group that %s was in can be reached; if all are lost, use FORCE on %s", who, who)
	}
	if l.cfg.Expect == 0 && l.neighbours.contacts.Seeded {
		return "no group found yet" + l.seedTrouble()
	}
	if o.promise != 0 {
		return fmt.Sprintf("waiting for %s to found the group", o.leader)
	}
	if l.ticks-o.quietSince < listenTicks {
		return listening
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
	switch {
	case len(partners)+1 < l.cfg.Expect:
		o.attempt = 0
		return fmt.Sprintf("waiting for %d servers, and %d are in reach", l.cfg.Expect, len(partners)+1) + objections + l.seedTrouble()
	case len(partners) > 0 && partners[0].From.Addr.Compare(l.self.Addr) < 0:
		o.attempt = 0
		return fmt.Sprintf("waiting for %s to found the group", partners[0].From.Addr)
	}
	if o.attempt == 0 || l.ticks-o.attemptAt >= attemptTicks {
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
	for _, s := range partners {
		shared, differences := agree(c.View.Settings, s.Profile, "")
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
	slices.SortFunc(c.View.Members, func(a, b view.Member) int { return cmp.Compare(a.Name, b.Name) })
	c.raiseFloor()
	return c
}
