package raft

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// requests are an operator's, until they are answered.
type requests struct {
	forcing  view.GroupID // the group to be left behind
	forcedAt int
	forced   view.Force

	forgetting identity
	forgotAt   int
}

func (l *layer) onForce(force view.Force) {
	switch {
	case l.forcing != 0 || l.leaving:
		stack.Up(l.port, view.Forced{Err: errors.New("the server is already forcing or leaving")})
	case l.group == 0:
		stack.Up(l.port, view.Forced{Err: errors.New("this server has not been in a group; use FORCE on one that has")})
	default:
		l.forcing, l.forcedAt = l.group, l.ticks
		l.forced = force
		l.greetAround()
		l.review.Schedule()
	}
}

// settleForce has the server in reach with the most complete log found a new group
// on it, and answers once this one serves there.
func (l *layer) settleForce() {
	answer := func(err error) {
		l.forcing = 0
		stack.Up(l.port, view.Forced{Err: err})
	}
	waited := l.ticks - l.forcedAt
	switch {
	case l.forcing == 0 || l.switching:
	case l.forcing != l.group && l.reporter.State() == view.Serving:
		answer(nil)
	case waited >= l.timeouts.Request:
		answer(fmt.Errorf("%w: the server with the most complete log has not answered, or its state is still on its way here", view.ErrUndecided))
	case l.forcing != l.group, waited < l.timeouts.Look, !l.listened():
	case l.latestRoster().quorum(l.inReach):
		answer(errors.New("a majority of the voters is in reach; there is nothing to force"))
	case l.successor() == nil:
		if err := membership.CheckForce(l.forced, l.explainAbsences()); err != nil {
			answer(err)
			return
		}
		switch best := l.mostComplete(); best {
		case 0:
			answer(errors.New("no server in reach has the group's state; use FORCE on one that has"))
		case l.identity:
			l.force()
		default:
			l.send(best, kindForce, codec.Header(codec.Flag(l.forced.Anyway)))
		}
	}
}

// latestRoster may be another server's: a quorum of an earlier one elects nobody.
func (l *layer) latestRoster() *roster {
	if g := l.informant(); g != nil && g.Roster.Version > l.roster.Version {
		return g.Roster
	}
	return &l.roster
}

// mostComplete returns the server in reach whose log is the most up to date, or
// zero. Equals are told apart in the same way everywhere, so that a FORCE on two
// servers makes one group.
func (l *layer) mostComplete() (best identity) {
	var last place
	if l.hasLog() {
		best, last = l.identity, l.log.last()
	}
	for _, g := range l.sightings(func(g *greeting) bool { return g.Group == l.group && g.Roster != nil && l.reaches(g.Identity) }) {
		if best == 0 || g.Last.after(last) || g.Last == last && g.Identity < best {
			best, last = g.Identity, g.Last
		}
	}
	return best
}

func (l *layer) onForceRequest(msg stack.Message) {
	anyway, _ := msg.Pop() // the first release does not say
	if membership.CheckForce(view.Force{Anyway: anyway != 0}, l.explainAbsences()) != nil {
		return
	}
	if l.hasLog() && !l.quorate() && !l.leaving && l.successor() == nil {
		l.force()
	}
}

// force takes the whole log for committed, and ends it with the roster of a new
// group in which this server alone votes.
func (l *layer) force() {
	l.port.Log().Warn("FORCE: going on without the servers that are out of reach")
	l.drive()
	last, next := l.log.last(), l.roster
	for index := l.applied + 1; index <= last.Index; index++ {
		if e := l.log.at(index); isRoster(e) {
			var err error
			if next, err = rosterOf(e, &next); err != nil {
				l.port.Fail(err)
				return
			}
		}
	}
	next.Forks = append(slices.Clone(next.Forks[max(0, len(next.Forks)+1-maxForks):]), fork{l.group, last})
	next.Group = view.GroupID(l.random())
	next.Version, next.Number = next.Version+1, next.Number+1
	next.Servers = []server{{Identity: l.identity, Name: l.self.Name, Addr: l.self.Addr, Votes: true, Since: next.Version}}
	l.marks = marks{term: l.marks.term + 1, commit: last.Index + 1}
	e := rosterEntry(next)
	e.Term, e.Index = new(l.marks.term), new(l.marks.commit)
	l.log.append(e)
	l.head.Group = next.Group
	l.switchGroup(layers.Commit{Put: []layers.Record{entryRecord(e)}})
}

func (l *layer) onForget(e view.Forget) {
	// Of two with one name, as after a change of addresses, the absent one is meant.
	named := slices.DeleteFunc(slices.Clone(l.roster.Servers), func(s server) bool { return s.Name != e.Name })
	slices.SortStableFunc(named, func(a, b server) int { return cmp.Compare(a.Incarnation, b.Incarnation) })
	var err error
	switch {
	case l.forgetting != 0:
		err = errors.New("another server is being forgotten")
	case l.reporter.State() != view.Serving:
		err = errors.New(membership.Explain("only a server that is serving can forget another; without a majority, use FORCE", l.explainAbsences()))
	case len(named) == 0:
		err = fmt.Errorf("%w named %q", view.ErrNoSuchServer, e.Name)
	default:
		err = l.mayForget(named[0].Identity)
	}
	if err != nil {
		stack.Up(l.port, view.Forgotten{Err: err})
		return
	}
	l.forgetting, l.forgotAt = named[0].Identity, l.ticks
	l.review.Schedule()
}

// mayForget says why the group could not go on without a server.
func (l *layer) mayForget(id identity) error {
	rest := roster{Servers: slices.DeleteFunc(slices.Clone(l.roster.Servers), func(s server) bool { return s.Identity == id })}
	switch {
	case rest.voters() == 0:
		return errors.New("it is the only voter")
	case !rest.quorum(l.inReach):
		return errors.New("without it, no majority of the voters would be in reach; first forget those that are absent")
	}
	return nil
}

func (l *layer) settleForget() {
	var err error
	switch {
	case l.forgetting == 0:
		return
	case l.durable.find(l.forgetting) == nil && l.roster.find(l.forgetting) == nil:
	case l.ticks-l.forgotAt >= l.timeouts.Request:
		err = view.ErrUndecided
	default:
		return
	}
	l.forgetting = 0
	stack.Up(l.port, view.Forgotten{Err: err})
}

// noteRetirement sees whether the next roster takes this server's vote away. It
// goes on voting until a majority of the rest has stored that, or the group might be left
// waiting for it.
func (l *layer) noteRetirement(next *roster) {
	l.retired = next.find(l.identity) == nil && (l.retired || l.roster.votes(l.identity))
}

// retire stops a server that has been forgotten, for good: it must not come back
// while the others are down, and be forced.
func (l *layer) retire() {
	if l.forgetting == l.identity {
		l.forgetting = 0
		stack.Up(l.port, view.Forgotten{})
	}
	if !l.head.Forgotten {
		l.head.Forgotten = true
		l.commitHead(layers.Commit{}, l.refuseAsForgotten)
	}
}

func (l *layer) refuseAsForgotten() {
	l.port.Fail(&view.RefusedError{
		Forgotten: true,
		Reason:    fmt.Sprintf("this server has been forgotten, or another has taken its name; to join as a new one, move %s away", l.disk.place),
	})
}
