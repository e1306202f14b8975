package quorum

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A claim is this process's way to a seat. It takes two rounds: one with its bid, and one as the
// holder, in which it also copies the cells.
type claim struct {
	ballot  ballot
	basis   tenure // the seat's, when the round began
	tickets uint64

	pause    *stack.Timer // after it has been outbid
	patience time.Duration
	pausing  bool

	forced, leaving bool
	waitingFor      string
}

// Bounds on the longest pause between two bids.
const (
	minPatience = 20 * time.Millisecond
	maxPatience = 10 * time.Second
)

const (
	copyingState = "copying the state"
	lostMemory   = "too few servers in reach have the state; if the others have lost it, type FORCE YES"
	lastVotes    = "other servers are claiming the last votes"
)

// seek takes the process towards a seat that counts, and keeps it there.
func (l *layer) seek() {
	switch t := l.mine().Tenure; {
	case l.leaving:
	case l.claimed == "":
		l.findSeat()
	case t.Weight != l.cfg.Weight || t.Holder != l.reach.Self.Name && !t.Vacant:
		l.port.Log().Info("another server has taken the votes", "name", t.Holder)
		l.giveUp()
	case t != l.basis:
		l.bid(l.mine())
	case t.Vacant:
		l.stepAside()
	}
	if l.claimed == "" {
		l.forced = false // a FORCE is for now, not for whenever a seat falls vacant
		return
	}
	l.vacate(l.reach.Self.Name) // a predecessor's other seat
	if l.ask(); l.counting {
		return
	}
	if l.waitingFor = l.obstacle(); l.waitingFor != "" {
		return
	}
	switch mine := l.mine(); {
	case mine.Bid != l.ballot:
		l.backOff()
	case l.seated():
		l.count()
	default:
		l.sit(mine)
	}
}

// backOff has it bid again after a random pause, which grows until one of two rivals gets through.
func (l *layer) backOff() {
	if l.waitingFor = lastVotes; !l.pausing {
		l.port.Log().Debug("outbid")
		l.pausing, l.patience = true, min(2*l.patience+minPatience, maxPatience)
		l.pause.After(time.Duration(l.port.Rand().Int64N(int64(l.patience))))
	}
}

func (l *layer) endPause() {
	if l.pausing = false; !l.counting && l.mine().Bid != l.ballot {
		l.ballot, l.basis = ballot{}, tenure{} // no seat is like that, so it bids
		l.reviewer.Schedule()
	}
}

func (l *layer) findSeat() {
	if !l.forced && !slices.ContainsFunc(l.peers, func(p *peer) bool { return p.counting }) {
		l.waitingFor = lostMemory // or they are about to speak
		return
	}
	name, weight, taken := l.reach.Self.Name, l.cfg.Weight, l.total(tenure.taken)
	own := slices.IndexFunc(l.seats, func(s seat) bool { return s.Tenure.Holder == name && s.Tenure.taken() })
	vacant := l.vacancy(func(string) bool { return true })
	absent := slices.Concat(l.reach.Absent, l.unlisted())
	switch {
	case own >= 0 && l.seats[own].Tenure.Weight != weight:
		l.refuse(fmt.Sprintf("weight is %d here but %d for %s in the group", weight, l.seats[own].Tenure.Weight, name))
	case own >= 0:
		l.bid(l.seats[own])
	case vacant >= 0:
		l.bid(l.seats[vacant])
	case taken+weight <= l.cfg.Total:
		l.bid(l.newSeat())
	case len(absent) > 0:
		l.waitingFor = fmt.Sprintf("all %d votes are given out; FORGET a server that has stopped, to take its place (absent: %s)", l.cfg.Total, strings.Join(absent, " "))
	case l.weigh(func(*seat) bool { return true }) == l.inReach():
		l.refuse(fmt.Sprintf("%d of the group's %d votes are given out, so there is no room for a weight of %d", taken, l.cfg.Total, weight))
	default:
		l.waitingFor = lastVotes
	}
}

// vacancy returns the index of a vacant seat of this process's weight that is free, or -1. It prefers
// one that has opened, which does not need every other server.
func (l *layer) vacancy(free func(id string) bool) int {
	best := -1
	for i, s := range l.seats {
		if t := s.Tenure; t.Vacant && t.Known && t.Weight == l.cfg.Weight && free(s.ID) && (best < 0 || s.Opened && !l.seats[best].Opened) {
			best = i
		}
	}
	return best
}

// stepAside leaves a vacant seat to a rival if other votes are free, since either may need both filled
// to end its round.
func (l *layer) stepAside() {
	wanted := func(id string, above uint64) bool {
		return slices.ContainsFunc(l.peers, func(p *peer) bool { return p.place.seat == id && p.process > above })
	}
	switch free := l.vacancy(func(id string) bool { return !wanted(id, 0) }); {
	case !wanted(l.claimed, l.process):
	case free >= 0:
		l.bid(l.seats[free])
	case l.total(tenure.taken)+l.cfg.Weight <= l.cfg.Total:
		l.bid(l.newSeat())
	}
}

func (l *layer) newSeat() seat {
	for id := l.reach.Self.Name; ; id += "'" {
		if i, ok := l.search(id); !ok {
			return seat{ID: id}
		} else if !l.seats[i].Tenure.taken() {
			return l.seats[i]
		}
	}
}

// bid begins the first round. It displaces no holder, so one that is never finished does no harm.
func (l *layer) bid(s seat) {
	l.ballot = ballot{s.Bid.Number + 1, l.process}
	if s.Bid = l.ballot; !s.Tenure.Known {
		s.Tenure = tenure{Ballot: l.ballot, Holder: l.reach.Self.Name, Weight: l.cfg.Weight}
	}
	l.claimed, l.counting = s.ID, false
	l.beginRound(s)
}

// sit begins the second.
func (l *layer) sit(s seat) {
	s.Reused = l.succeeds(&s)
	s.Tenure = tenure{Era: s.Tenure.Era, Known: true, Ballot: l.ballot, Holder: l.reach.Self.Name, Weight: l.cfg.Weight}
	l.beginRound(s)
}

func (l *layer) beginRound(s seat) {
	for _, p := range l.peers {
		p.donation = donation{}
	}
	l.basis, l.waitingFor = s.Tenure, copyingState
	l.put(s)
}

func (l *layer) giveUp() {
	l.claimed, l.counting = "", false
	l.tellAll()
}

func (l *layer) seated() bool { return l.basis.Known && l.basis.Ballot == l.ballot }

// succeeds reports whether writes may have been acknowledged in a seat.
func (l *layer) succeeds(s *seat) bool {
	return s.Reused || s.Opened || s.Tenure.Known && s.Tenure.Ballot.Process != l.process
}

// yield withdraws a reservation for which there is no room, unless one in reach is to go first.
func (l *layer) yield() {
	if !slices.ContainsFunc(l.peers, func(p *peer) bool {
		t := p.place.tenure
		return t.Holder > l.reach.Self.Name && !t.Known && !t.Vacant
	}) {
		l.port.Log().Debug("withdrew a claim")
		l.giveUp()
		l.vacate(l.reach.Self.Name)
	}
}

func (l *layer) count() {
	mine := l.mine()
	if l.forced {
		// Only a clock can order two FORCEs of which neither has heard of the other.
		mine.Tenure.Era = max(l.era()+1, uint64(max(l.port.Now().Unix(), 0)))
		l.port.Log().Warn("FORCE: going on with what the servers in reach have")
	} else if mine.Reused {
		l.port.Log().Debug("caught up after a restart")
	}
	mine.Opened, l.basis, l.counting, l.forced = true, mine.Tenure, true, false
	l.merge(mine)
	l.tellAll()
}

// onForce lets this process and those in reach count, once they have copied each other's cells.
func (l *layer) onForce(force view.Force) {
	var err error
	warning := membership.CheckForce(force, l.below.Unreached)
	switch {
	case l.reach.Group == 0:
		err = errors.New("this server is in no group")
	case l.inReach() >= max(l.cfg.Read, l.cfg.Write) && l.counting:
		err = errors.New("a quorum is in reach, so there is nothing to force")
	case warning != nil:
		err = warning
	case l.counting && !slices.ContainsFunc(l.peers, func(p *peer) bool { return !p.counting }):
		err = errors.New("votes cannot be forced, only taken over; first start servers under the names of those that are lost")
	default:
		l.forced = !l.counting
		for _, p := range l.peers {
			l.send(p.ID, stack.Message{}, kindForce)
		}
		l.reviewer.Schedule()
	}
	stack.Up(l.port, view.Forced{Err: err})
}
