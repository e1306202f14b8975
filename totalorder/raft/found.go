package raft

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/view"
)

// founding is a process's part in founding a group. Under Config.Expect, of those
// with enough in reach, the one with the lowest address leads an attempt, and the
// others promise themselves to it. A promise is stored before it is given, and
// ends only when a later greeting of that leader shows that the attempt is over.
type founding struct {
	metGroup  bool // it has heard of one, and so founds no other
	switching bool // a head with a new group is being stored
	ready     bool // Expect processes are in reach

	attempt   view.GroupID
	attemptAt int
	promised  view.GroupID // as far as it is stored
}

// A promise names the greeting that it answered.
type promise struct {
	Attempt        view.GroupID
	Leader         identity
	Name           string
	Starts, Serial uint64
}

// restored reports whether the storage holds a backup, and no group yet.
func (l *layer) restored() bool { return l.head.Group == 0 && l.head.Snapshot.Chunks > 0 }

// objection says why this process cannot found a group together with g's.
func (l *layer) objection(g *greeting) string {
	self := membership.Founder{Member: l.self, Expect: l.cfg.Expect, Profile: l.profile}
	return self.Objection(membership.Founder{Member: g.From, Expect: g.Expect, Profile: g.Profile})
}

// considerFounding answers the attempt that a greeting may carry.
func (l *layer) considerFounding(g *greeting) {
	if l.switching || l.restored() {
		return
	}
	if l.metGroup = l.metGroup || g.Group != 0 || g.Restored; l.metGroup {
		return
	}
	was := l.head.Promise
	later := cmp.Or(cmp.Compare(g.Starts, was.Starts), cmp.Compare(g.Serial, was.Serial)) > 0
	if g.Identity == was.Leader && later && g.Attempt != was.Attempt {
		l.head.Promise = promise{}
	}
	outranked := l.attempt == 0 || g.From.Addr.Compare(l.self.Addr) < 0
	if g.Attempt != 0 && l.head.Promise.Attempt == 0 && outranked && !l.leaving && l.objection(g) == "" {
		l.attempt, l.head.Promise = 0, promise{g.Attempt, g.Identity, g.From.Name, g.Starts, g.Serial}
	}
	if now := l.head.Promise; now != was {
		l.commitHead(layers.Commit{}, func() {
			l.port.Log().Debug("promised", "attempt", now.Attempt)
			l.promised = now.Attempt
			l.greet(g.From.Addr, true)
		})
	}
}

// found takes the next step towards a new group, if this process may found one,
// and returns what it is waiting for.
func (l *layer) found() string {
	trouble := l.strangers.Objection(l.port.Now()) + l.contacts.Trouble(l.self.Addr, len(l.peers) == 0)
	switch {
	case l.restored():
		return l.foundOnBackup()
	case l.metGroup:
		l.attempt = 0
		return "no server of the group that it has heard of is in reach; if all are lost, restart this one" + trouble
	case l.cfg.Expect == 0 && l.contacts.Seeded:
		return "no group found yet" + trouble
	case l.head.Promise.Attempt != 0:
		return fmt.Sprintf("waiting for %s to found the group; if its disk is lost, empty %s too", l.head.Promise.Name, l.disk.place)
	}
	objections := ""
	partners := l.sightings(func(g *greeting) bool {
		why := l.objection(g)
		if why != "" {
			objections += "; " + why
		}
		return why == "" && l.cfg.Expect > 1 && l.reaches(g.Identity)
	})
	l.ready = len(partners)+1 >= l.cfg.Expect
	switch first := slices.IndexFunc(partners, func(g *greeting) bool { return g.Ready && g.From.Addr.Compare(l.self.Addr) < 0 }); {
	case !l.listened():
		return membership.Listening
	case !l.ready:
		l.attempt = 0
		return fmt.Sprintf("waiting for %d servers, and %d are in reach", l.cfg.Expect, len(partners)+1) + objections + trouble
	case first >= 0:
		l.attempt = 0
		return fmt.Sprintf("waiting for %s to found the group", partners[first].From.Name)
	}
	if l.attempt == 0 || l.ticks-l.attemptAt >= l.timeouts.Founding {
		l.attempt, l.attemptAt = view.GroupID(l.random()), l.ticks
		l.greetAround()
	}
	if r := l.firstRoster(partners); len(r.Servers) >= l.cfg.Expect {
		l.establish(r)
	}
	return "founding the group"
}

// foundOnBackup founds a group of one, which the others join.
func (l *layer) foundOnBackup() string {
	if g := l.sighting(func(g *greeting) bool { return g.Restored }); g != nil {
		return fmt.Sprintf("%s at %s holds a restored backup too; restore one server only, and start the others with empty directories", g.From.Name, g.From.Addr)
	}
	if !l.listened() {
		return membership.Listening
	}
	l.attempt = view.GroupID(l.random())
	r := l.firstRoster(nil)
	r.Settings, _ = membership.Agree(l.profile, l.storedSettings(), "") // the start has compared them
	l.establish(r)
	return "founding the group"
}

// firstRoster returns a roster of this process and the partners promised to it.
func (l *layer) firstRoster(partners []*greeting) roster {
	r := roster{Group: l.attempt, Version: 1, Settings: slices.Clone(l.profile)}
	r.Servers = []server{{Identity: l.identity, Name: l.self.Name, Addr: l.self.Addr, Votes: true}}
	for _, g := range partners {
		shared, differences := membership.Agree(r.Settings, g.Profile, "")
		clash := slices.ContainsFunc(r.Servers, func(s server) bool { return s.Name == g.From.Name })
		if g.Promise == l.attempt && differences == "" && !clash && len(r.Servers) < view.MaxMembers {
			r.Servers, r.Settings = append(r.Servers, server{Identity: g.Identity, Name: g.From.Name, Addr: g.From.Addr, Votes: true}), shared
		}
	}
	slices.SortFunc(r.Servers, func(a, b server) int { return cmp.Compare(a.Name, b.Name) })
	return r
}

// establish begins a group's log with a snapshot, which the other founders copy.
func (l *layer) establish(r roster) {
	for i := range r.Settings {
		r.Settings[i].Default = false
	}
	common := l.supported
	for _, g := range l.sightings(func(*greeting) bool { return true }) { // the rest may be about to join
		common = min(common, g.Supports.Level())
	}
	r.Settings, l.head.level = level.Mark(r.Settings, common), common
	first := place{Term: 1, Index: 1}
	l.port.Log().Info("founding a new group", "group", r.Group, "voters", r.voters(), "place", l.disk.place)
	l.head.Group, l.head.Snapshot.At, l.head.Snapshot.Roster = r.Group, first, r
	l.marks, l.log = marks{term: first.Term, commit: first.Index}, log{base: first}
	l.switchGroup(layers.Commit{})
}
