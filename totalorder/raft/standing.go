package raft

import (
	"fmt"
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// reportEvery is after how many bytes of deliveries the leader is told.
const reportEvery = 1 << 20

// A standing is what a process tells the leader about itself: in answer to each
// heartbeat, and whenever its wishes change.
type standing struct {
	From view.Member
	wishes
	Suspects  []view.ID
	Delivered uint64        // an index of the log
	SlowDisk  time.Duration `msgpack:",omitempty"` // how long its disk takes, if that is slow
	Stalled   bool          `msgpack:",omitempty"` // its disk does not answer, or its application takes nothing in
	Unreached []identity    `msgpack:",omitempty"` // voters; the first release does not say
}

type wishes struct {
	Enlist bool // it is not listed, and is no voter that has been forgotten
	// Enter, unless zero, asks for a place in the view. It is the version of the
	// roster that the process has, so that a request which comes late cannot bring
	// back an incarnation that has been in the view before.
	Enter    uint64
	CaughtUp bool
	Leaving  bool
	Stuck    bool
	Full     bool // its log must not grow
	Forget   identity

	// The highest feature level that it supports, and the highest that it has stored.
	Supports level.Announcement `msgpack:",omitempty"`
	Stored   level.Announcement `msgpack:",omitempty"`
}

func (l *layer) stuck() bool { return l.applicationStuck() || l.disk.pace.holdsBack() }

func (l *layer) applicationStuck() bool {
	return l.holds.Ticks >= l.timeouts.Stuck || l.snapshotOverdue()
}

func (l *layer) onHold(h layers.Hold) {
	l.holds.Update(h)
	l.deliverer.Schedule()
	l.review.Schedule()
}

// obstacle says why the process does not ask to enter the view, or returns "". It
// asks only once all in the view have answered, so that one with a broken link is
// not admitted only to be dropped.
func (l *layer) obstacle() string {
	switch {
	case l.leaving:
		return "shutting down"
	case l.disk.stalled():
		return "its disk does not answer"
	case l.disk.pace.blamed && l.need() == membership.Spare:
		return "its disk is too slow for the group, which it would hold back"
	case l.logFull() && l.roster.hasMember():
		return "its log is full, and waits for the leader's snapshot"
	case l.holds.On():
		return membership.Holding
	case l.copying != nil:
		return "copying the group's state"
	case !l.listed():
		return "being admitted"
	case l.backoff.Bars(l.ticks, l.need(), &l.timeouts):
		return membership.BackingOff
	}
	for _, s := range l.roster.Servers {
		if s.Incarnation != 0 && !l.inReach(&s) {
			return fmt.Sprintf("member %s at %s does not answer", s.Name, s.Addr)
		}
	}
	return ""
}

// need says how much the group lacks this process in its view. Its vote counts in any case,
// but a view of less than a majority leaves most clients without a server.
func (l *layer) need() membership.Need {
	if l.roster.quorum(func(s *server) bool { return s.CaughtUp }) {
		return membership.Spare
	}
	return membership.Needed
}

// listed reports whether the latest roster that the process knows of names it. A
// learner that was dropped gets no entries, and hears of that only in a greeting.
func (l *layer) listed() bool {
	return l.roster.find(l.identity) != nil && l.latestRoster().find(l.identity) != nil
}

// checkOwner refuses a process that was given one server's name and another's storage.
func (l *layer) checkOwner() {
	own := l.roster.find(l.identity)
	if own != nil && own.Name != l.cfg.Name && l.roster.count(func(s *server) bool { return s.Name == l.cfg.Name }) > 0 {
		l.refuse("%s is that of server %s, and %s is another server of its group", l.disk.place, own.Name, l.cfg.Name)
	}
}

// checkName refuses a newcomer whose name is that of a server which answers.
func (l *layer) checkName() {
	g := l.sighting(func(g *greeting) bool {
		if g.Group != l.group || g.From.Name != l.self.Name || g.From.Addr == l.self.Addr || g.Roster == nil || !l.reaches(g.Identity) {
			return false
		}
		return g.Roster.holds(g.From.ID) || g.Roster.find(g.Identity) != nil && !l.listed()
	})
	if g != nil {
		l.refuse("the name %s is taken by the member at %s", l.self.Name, g.From.Addr)
	}
}

// shareStanding tells the leader of a change or, with always, in any case.
func (l *layer) shareStanding(always bool) {
	now := standing{From: l.self, Delivered: l.session.at()}
	now.SlowDisk = l.disk.pace.reported()
	now.Stalled = l.disk.stalled() || l.applicationStuck()
	now.wishes = wishes{Enlist: !l.listed() && !l.roster.votes(l.identity), Stuck: l.stuck(), Full: l.logFull(), Forget: l.forgetting}
	if l.supported > level.First {
		now.Unreached = l.unreachedVoters()
	}
	now.Supports = level.Announce(l.supported)
	if !l.provisional() {
		now.Stored = level.Announce(l.storedLevel)
	}
	if l.admitted {
		now.CaughtUp, now.Suspects = l.session.caughtUp, slices.Clone(l.suspected)
		now.Leaving = l.leaving && l.session.outbox.Empty()
	} else if l.obstacle() == "" {
		now.Enter = l.roster.Version
	}
	if !l.veteran {
		l.checkName()
	}
	if !always && now.From == l.told.From && now.wishes == l.told.wishes {
		return
	}
	if now.Full && !l.told.Full {
		l.port.Log().Warn("the log is full, and waits for a snapshot",
			"bytes", l.log.costAfter(0), "in_view", l.admitted)
	}
	l.told, l.toldAt = now, l.ticks
	leader := l.leader
	if g := l.informant(); leader == 0 && g != nil {
		leader = g.Leader // which sends nothing to a server that it does not list
	}
	switch {
	case l.lead != nil:
		l.takeStanding(l.identity, now)
	case leader != 0 && !l.retired && (l.listed() || !l.leaving):
		l.send(leader, kindStanding, codec.Encode(now))
	}
}

func (l *layer) unreachedVoters() (ids []identity) {
	for _, s := range l.roster.Servers {
		if s.Votes && !l.inReach(&s) {
			ids = append(ids, s.Identity)
		}
	}
	return ids
}

func (l *layer) onStanding(from *peer, msg stack.Message) {
	s, err := codec.Decode[standing](msg)
	if err == nil && l.lead != nil && s.From.Addr == from.addr && s.From.ID != 0 && view.CheckName(s.From.Name) == nil {
		l.takeStanding(from.identity, s)
	}
}
