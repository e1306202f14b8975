package mesh

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/view"
)

// A founder counts a promise for promiseCounted, and its giver keeps it for promiseKept. The
// two are on different processes, so neither follows the timeouts of one.
const (
	promiseCounted = time.Second
	promiseKept    = 3 * time.Second
)

// A candidate is the latest greeting of a process that this one has met without having a
// group itself.
type candidate struct {
	*greeting
	at int
}

// seeker is the state of a process that the layers above do not yet know to be in a group.
type seeker struct {
	waitingFor string
	candidates []candidate // by address
	ready      bool
	backs      uint64
	refusedAt  int // when a group first objected, or zero
	metKin     bool
	astray     *greeting // from a seed in another group than the stored one
}

// consider takes in a greeting while this process has no group.
func (l *layer) consider(g *greeting) {
	if g.Group != 0 && g.Whole {
		l.join(g)
		return
	}
	i, known := slices.BinarySearchFunc(l.candidates, g, func(c candidate, g *greeting) int { return c.From.Addr.Compare(g.From.Addr) })
	if known {
		l.candidates[i] = candidate{g, l.ticks}
	} else if len(l.candidates) < 2*view.MaxMembers {
		l.candidates = slices.Insert(l.candidates, i, candidate{g, l.ticks})
	}
	if g.Group != 0 && !g.Answer {
		l.greet(g.From.Addr, greeting{}) // for its roster
	}
}

func (l *layer) join(g *greeting) {
	settings, differences := membership.Admit(l.profile, g.Settings, l.supported)
	switch {
	case differences != "":
		l.refuse("%s (met at %s)", differences, g.From.Addr)
	case g.Refusal == "":
		l.informed, l.metKin = true, true
		l.group, l.settings = g.Group, settings
		l.toStore = min(g.Requires.Level(), l.supported)
		l.stranger = g.Stranger || !slices.ContainsFunc(g.Roster, func(e entry) bool { return e.Name == l.self.Name && !e.Gone })
		l.enter(g.Roster)
	case l.refusedAt == 0:
		l.refusedAt = l.ticks + 1
	case l.ticks-l.refusedAt >= max(l.timeouts.Name, l.timeouts.Ticks(g.Patience)):
		l.refuse("%s", g.Refusal)
	}
	if g.Refusal != "" {
		l.waitingFor = g.Refusal
	}
}

// enter takes up a group that is new to this process.
func (l *layer) enter(roster []entry) {
	l.candidates = nil
	for i := range l.settings {
		l.settings[i].Default = false
	}
	l.toStore = max(l.toStore, l.level())
	if !l.durable {
		l.stored = l.toStore
	}
	l.waitingFor = "storing its place in the group"
	l.merge(roster...)
	l.unstored = l.durable
	l.write()
	l.seek()
}

// seek moves the process towards a group.
func (l *layer) seek() {
	switch {
	case l.admitted, l.durable && !l.mounted, l.unstored:
	case l.group == 0:
		if reason := l.contacts.Foreign(l.self.Addr); reason != "" {
			l.refuse("%s", reason)
		} else if reason := l.found(); l.refusedAt == 0 && reason != "" {
			l.waitingFor = reason
		}
	case !l.metKin && l.contacts.Seeded && l.ticks < l.listenTicks():
		l.waitingFor = membership.Listening // it may have been given the wrong directory
	case !l.metKin && l.astray != nil:
		l.refuse("%s belongs to group %s, but %s at %s is in group %s; if that group has the data that you want, move the directory away and start again",
			l.place, l.group, l.astray.From.Name, l.astray.From.Addr, l.astray.Group)
	default:
		l.admitted = true
		l.reporter.Advance(l.port.Now())
		l.publish()
	}
}

// found founds a group if the time has come, and otherwise says what is missing.
func (l *layer) found() (reason string) {
	kept, counted := l.timeouts.Ticks(promiseKept), l.timeouts.Ticks(promiseCounted)
	l.candidates = slices.DeleteFunc(l.candidates, func(c candidate) bool { return l.ticks-c.at >= kept })
	var partners []candidate
	var objection string
	me := l.founder(&greeting{From: l.self, Expect: l.cfg.Expect, Settings: l.profile})
	for _, c := range l.candidates {
		why := me.Objection(l.founder(c.greeting))
		switch {
		case c.Group != 0:
			return "joining the group"
		case why != "":
			objection = cmp.Or(objection, "; "+why)
		case l.ticks-c.at < counted:
			partners = append(partners, c)
		}
	}
	trouble := l.contacts.Trouble(l.self.Addr, len(l.candidates) == 0)
	if l.cfg.Expect == 0 && l.contacts.Seeded {
		return "looking for the group" + trouble
	}
	backers := l.promise(partners)
	switch {
	case len(partners)+1 < l.cfg.Expect:
		return fmt.Sprintf("waiting for %d servers to found the group, and has found %d%s%s", l.cfg.Expect, len(partners)+1, objection, trouble)
	case l.ticks < l.listenTicks() || l.refusedAt != 0:
		return membership.Listening
	case l.cfg.Expect > 1 && (!l.ready || len(backers)+1 < l.cfg.Expect):
		return "founding the group"
	}
	l.group, l.settings, l.informed, l.metKin = view.GroupID(l.random()), slices.Clone(l.profile), true, true
	l.founded = true
	l.port.Log().Info("founding a new group", "group", l.group)
	var roster []entry
	for _, b := range backers {
		l.settings, _ = membership.Agree(l.settings, b.Settings, "") // one that still differs will be refused
		roster = append(roster, b.From)
	}
	if !l.older.Any(l.ticks) {
		l.settings = level.Mark(l.settings, l.supported)
	}
	l.enter(roster)
	l.greetAround()
	return ""
}

func (l *layer) founder(g *greeting) membership.Founder {
	return membership.Founder{Member: g.From.peer(0).Member, Expect: g.Expect, Profile: g.Settings}
}

// promise backs one founder at a time: the first by address that is ready, for as long as
// it is. It returns those that back this process.
func (l *layer) promise(partners []candidate) (backers []candidate) {
	if !slices.ContainsFunc(l.candidates, func(c candidate) bool { return c.From.Process == l.backs && c.Ready }) {
		l.backs = 0
	}
	first := len(partners) == 0 || l.self.Addr.Compare(partners[0].From.Addr) < 0
	if i := slices.IndexFunc(partners, func(c candidate) bool { return c.Ready }); l.backs == 0 && i >= 0 && !first {
		l.backs = partners[i].From.Process
	}
	l.ready = l.cfg.Expect > 1 && first && l.backs == 0 && len(partners)+1 >= l.cfg.Expect
	return slices.DeleteFunc(slices.Clone(partners), func(c candidate) bool { return c.Backs != l.self.Process })
}
