package vsync

import (
	"errors"
	"fmt"

	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// onForce starts a new line of views, under a new group ID. On a member, that is a view change which
// makes do with the members in reach; layer.coordinate runs it. A process that is no member may force
// only if no member is in reach, and makes a group of one.
func (l *layer) onForce(force view.Force) {
	err := l.checkForce()
	if err == nil {
		err = membership.CheckForce(force, l.unreachedServers())
	}
	if err != nil {
		stack.Up(l.proc.port, view.Forced{Err: err})
		return
	}
	l.proc.log().Warn("FORCE: going on without the members that are out of reach", "event", logevent.VsyncForced)
	l.forcing = true
	l.reviewTask.Schedule()
	if !l.current.isMember() {
		l.forceAlone()
	}
}

// forceAlone makes a group of this process alone, with whatever state it has.
func (l *layer) forceAlone() {
	if l.current != nil {
		l.exclude(*l.current.config) // It is a joiner, and gives that up first.
	}
	l.proc.reincarnate()

	// The parent view is 0, so that no member of the old group gives that group up for this one: any
	// member has more of the state than this process.
	config := *l.history.lastConfig
	config.fork(l.proc.newGroupID(), 0)
	config.View.Number++
	config.View.Members = []view.Member{l.proc.self}
	config.View.Joiners = nil
	config.raiseFloor()
	l.admit(config)
}

// checkForce says why this process is the wrong place for a FORCE, or why none is needed.
func (l *layer) checkForce() error {
	if l.forcing || l.proc.leaving {
		return errors.New("the server is already forcing or leaving")
	}
	if !l.hasBeenInGroup() {
		return errors.New("this server has not been in a group; use FORCE on one that has")
	}
	v := l.current
	if ahead := l.history.whoIsAhead(v); ahead != nil {
		return fmt.Errorf("%s at %s has a later state than this server; use FORCE there", ahead.Name, ahead.Addr)
	}
	if !v.isMember() {
		if m, found := l.memberInReach(); found {
			return fmt.Errorf("this server has not caught up, but %s at %s has; use FORCE there", m.Name, m.Addr)
		}
		return nil
	}
	if !v.peers.serves() {
		return nil
	}
	if v.planner.leaderIsStranded() {
		const noUse = "a majority is in reach of this server, so FORCE would change nothing"
		return errors.New(noUse + describeBrokenLinks(v.peers))
	}
	return errors.New("the group has a majority and is serving; there is nothing to force")
}

// memberInReach is for a process that is no member. It returns a member of its group that it hears.
func (l *layer) memberInReach() (member view.Member, found bool) {
	if l.current != nil {
		oldest := l.current.peers.inReach()[0] // Members come before joiners.
		return oldest.Member, oldest.member
	}
	for _, n := range l.discovery.neighbours {
		if n.isFromMember() && l.history.mayJoin(n.Config) {
			return n.From, true
		}
	}
	return view.Member{}, false
}

// answerForce answers a FORCE once the process serves, by whatever means, or has been excluded.
func (l *layer) answerForce() {
	if !l.forcing {
		return
	}
	v := l.current
	if v == nil {
		l.forcing = false
		err := errors.New("the group turned out to be alive, and this server is rejoining it")
		stack.Up(l.proc.port, view.Forced{Err: err})
		return
	}
	if !v.casts.wedged && v.peers.serves() {
		l.forcing = false
		stack.Up(l.proc.port, view.Forced{})
	}
}
