package vsync

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// onForce starts a new line of views. On a member that is a view change that
// makes do with those in reach. On a process without a vote, and only if no
// member is in reach, it is a group of one with whatever state the process has.
func (l *layer) onForce(force view.Force) {
	err := cmp.Or(l.mayForce(), membership.CheckForce(force, l.unreachedServers()))
	if err != nil {
		stack.Up(l.port, view.Forced{Err: err})
		return
	}
	l.port.Log().Warn("FORCE: going on without the members that are out of reach")
	l.forcing = true
	l.review.Schedule()
	if l.cur != nil && l.cur.me.member {
		return
	}
	if l.cur != nil {
		l.exclude(l.cur.charter)
	}
	l.reincarnate()
	c := l.forced(*l.outside.former, 0) // members of the old group have more than this process
	c.View.Number++
	c.View.Members, c.View.Joiners = []view.Member{l.self}, nil
	c.raiseFloor()
	l.admit(c)
}

func (l *layer) mayForce() error {
	better := func(m view.Member) error {
		return fmt.Errorf("this server has not caught up, but %s at %s has; use FORCE there", m.Name, m.Addr)
	}
	e := l.cur
	switch {
	case l.forcing || l.leaving:
		return errors.New("the server is already forcing or leaving")
	case e == nil && l.outside.former == nil:
		return errors.New("this server has not been in a group; use FORCE on one that has")
	case l.laterState() != nil:
		return fmt.Errorf("%s at %s has a later state than this server; use FORCE there", l.ahead.Name, l.ahead.Addr)
	case e == nil:
		for _, s := range l.neighbours.sightings {
			if s.Charter != nil && l.mayJoin(s.Charter) && s.Charter.View.IsMember(s.From.ID) {
				return better(s.From)
			}
		}
	case !e.me.member:
		if first := e.trusted()[0]; first.member {
			return better(first.Member)
		}
	case e.serves() && e.leaderIsStranded():
		return errors.New("a majority is in reach of this server, so FORCE would change nothing" + e.describeBrokenLinks())
	case e.serves():
		return errors.New("the group has a majority and is serving; there is nothing to force")
	}
	return nil
}

// A processAhead is one that is no member and has a later state than this process, and so is the
// better place for a FORCE.
type processAhead struct {
	view.Member
	stateOf stateMark
	until   int // in ticks
}

// noteLaterState takes in a greeting, which may be from such a process.
func (l *layer) noteLaterState(g *greeting) {
	if g.StateOf == nil || !l.isBehind(*g.StateOf) {
		return
	}
	if l.laterState() == nil || !g.StateOf.before(&l.ahead.stateOf) {
		l.ahead = processAhead{g.From, *g.StateOf, l.ticks + l.timeouts.Greeting}
	}
}

// latestState returns how far this process's state goes, or nil if it has never had the group's.
func (l *layer) latestState() *stateMark {
	e := l.cur
	if e == nil || !e.me.member && !l.caughtUp {
		return l.stateOf
	}
	mark := &stateMark{Group: e.View.Group, Number: e.View.Number}
	for _, p := range e.peers {
		mark.Delivered += p.delivered
	}
	return mark
}

// isBehind reports whether this process is no member, and its state is before a mark of its group.
func (l *layer) isBehind(v stateMark) bool {
	known := l.outside.former
	if l.cur != nil {
		known = &l.cur.charter
	}
	isMember := l.cur != nil && l.cur.me.member
	if isMember || known == nil || known.View.Group != v.Group {
		return false
	}
	own := l.latestState()
	return own == nil || own.Group != v.Group || own.before(&v)
}

// laterState returns a process in reach that has a later state than this one, or nil.
func (l *layer) laterState() *processAhead {
	if l.ticks >= l.ahead.until || !l.isBehind(l.ahead.stateOf) {
		return nil
	}
	return &l.ahead
}

// whereToForce returns the name of the process that an operator should use FORCE on.
func (l *layer) whereToForce(otherwise string) string {
	if ahead := l.laterState(); ahead != nil {
		return ahead.Name
	}
	return otherwise
}

// forced returns c as the charter of a new group.
func (l *layer) forced(c charter, parentView uint64) charter {
	c.Parent, c.ParentView = c.View.Group, parentView
	c.View.Group, c.View.Floor = view.GroupID(l.random()), 0
	c.Witnesses = nil
	return c
}

// settleForce answers a FORCE once the process serves, by whatever means.
func (l *layer) settleForce() {
	switch e := l.cur; {
	case !l.forcing:
	case e == nil:
		l.forcing = false
		stack.Up(l.port, view.Forced{Err: errors.New("the group turned out to be alive, and this server is rejoining it")})
	case !e.wedged() && e.serves():
		l.forcing = false
		stack.Up(l.port, view.Forced{})
	}
}
