package raft

import (
	"errors"
	"fmt"
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A forcer carries out an operator's FORCE, after a majority is lost. The server in reach with the most
// complete log founds a new group on that log, as its only voter, and the others join it.
type forcer struct {
	*environment
	store   *store
	cluster *cluster
	network *network
	node    *node
	greeter *greeter
	status  *status
	replica *replica

	oldGroup view.GroupID // the group to be left behind; zero unless a FORCE waits for its answer
	request  view.Force
	askedAt  int
}

func (f *forcer) isPending() bool { return f.oldGroup != 0 }

// expire has a pending FORCE answered as undecided.
func (f *forcer) expire() { f.askedAt = f.now - f.timeouts.Request }

func (f *forcer) onForce(request view.Force) {
	if f.isPending() || f.self.leaving {
		stack.Up(f.port, view.Forced{Err: errors.New("the server is already forcing or leaving")})
		return
	}
	if f.self.group == 0 {
		stack.Up(f.port, view.Forced{Err: errors.New("this server has not been in a group; use FORCE on one that has")})
		return
	}
	f.oldGroup = f.self.group
	f.request = request
	f.askedAt = f.now
	f.greeter.greetAround()
	f.tasks.review.Schedule()
}

// review takes a pending FORCE a step further, and answers once this server serves in the new group.
func (f *forcer) review() {
	if !f.isPending() || f.self.switchingGroup {
		return
	}
	hasLeftOldGroup := f.self.group != f.oldGroup
	waited := f.since(f.askedAt)
	hasLookedAround := waited >= f.timeouts.Look && f.hasListened()
	switch {
	case hasLeftOldGroup && f.status.isServing():
		f.answer(nil)
	case waited >= f.timeouts.Request:
		const cause = "the server with the most complete log has not answered, or its state is still on its way here"
		f.answer(fmt.Errorf("%w: %s", view.ErrUndecided, cause))
	case !hasLeftOldGroup && hasLookedAround:
		if err := f.askForNewGroup(); err != nil {
			f.answer(err)
		}
	}
}

func (f *forcer) answer(err error) {
	f.oldGroup = 0
	stack.Up(f.port, view.Forced{Err: err})
}

// askForNewGroup has the right server found the new group, unless one has done so already.
func (f *forcer) askForNewGroup() error {
	// A quorum of an earlier configuration than the latest would elect nobody.
	if f.cluster.latestConfig().quorum(f.cluster.inReach) {
		return errors.New("a majority of the voters is in reach; there is nothing to force")
	}
	if f.cluster.successorGroup() != nil {
		return nil
	}
	if err := membership.CheckForce(f.request, f.cluster.explainAbsences()); err != nil {
		return err
	}
	best := f.mostComplete()
	switch best {
	case 0:
		return errors.New("no server in reach has the group's state; use FORCE on one that has")
	case f.self.server:
		f.foundNewGroup()
	default:
		f.network.send(best, kindForce, codec.Header(codec.Flag(f.request.Anyway)))
	}
	return nil
}

// mostComplete returns the server in reach whose log is the most up to date, or zero. Of equals it
// returns the lowest ID, so that a FORCE on two servers makes one group.
func (f *forcer) mostComplete() serverID {
	var best serverID
	var bestLast entryID
	if f.cluster.hasConfig() {
		best = f.self.server
		bestLast = f.store.log.last()
	}
	candidates := f.cluster.peers.hellos(func(h *hello) bool {
		return h.hasStateOf(f.self.group) && f.cluster.peers.exchangesHellos(h.Server)
	})
	for _, h := range candidates {
		winsTie := h.Last == bestLast && h.Server < best
		if best == 0 || h.Last.after(bestLast) || winsTie {
			best = h.Server
			bestLast = h.Last
		}
	}
	return best
}

// onForceRequest hears that another server has found this one's log to be the most complete.
func (f *forcer) onForceRequest(msg stack.Message) {
	anyway, _ := msg.Pop() // the first release does not say
	if membership.CheckForce(view.Force{Anyway: anyway != 0}, f.cluster.explainAbsences()) != nil {
		return
	}
	hasLostMajority := f.cluster.hasConfig() && !f.cluster.hasQuorum()
	if hasLostMajority && !f.self.leaving && f.cluster.successorGroup() == nil {
		f.foundNewGroup()
	}
}

func (f *forcer) foundNewGroup() {
	f.port.Log().Warn("FORCE: going on without the servers that are out of reach", "event", logevent.RaftForced)
	f.node.drive()
	next, err := f.lastConfigInLog()
	if err != nil {
		f.port.Fail(err)
		return
	}
	keptForks := next.Forks[max(0, len(next.Forks)+1-maxForks):]
	next.Forks = append(slices.Clone(keptForks), fork{Group: f.self.group, End: f.store.log.last()})
	next.Group = view.GroupID(f.randomID())
	next.Version++
	next.ViewNumber++
	next.Servers = []server{{
		ID:      f.self.server,
		Name:    f.self.member.Name,
		Addr:    f.self.member.Addr,
		IsVoter: true,
		Since:   next.Version,
	}}
	change := f.store.forkLog(next)
	f.replica.switchGroup(change)
}

// lastConfigInLog returns the last configuration, whether or not it is committed.
func (f *forcer) lastConfigInLog() (configuration, error) {
	config := f.cluster.config
	for index := f.node.applied + 1; index <= f.store.log.last().Index; index++ {
		e := f.store.log.at(index)
		if !isConfiguration(e) {
			continue
		}
		next, err := configurationOf(e, &config)
		if err != nil {
			return config, err
		}
		config = next
	}
	return config, nil
}
