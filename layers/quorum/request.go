package quorum

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/stack"
)

// After being outbid, a process pauses for a random time. The longest such time begins at minBackoff,
// and grows with each defeat up to maxBackoff.
const (
	minBackoff = 20 * time.Millisecond
	maxBackoff = 10 * time.Second
)

// A slotRequest takes this process to a slot in which it votes, and keeps it there. Its steps are
// chooseSlot, bid, hold and vote, with a round after bid and another after hold.
type slotRequest struct {
	port   *stack.Port
	review *stack.Task
	voters *voters
	round  round

	ballot ballot // of the latest bid

	backoffTimer *stack.Timer
	backoff      time.Duration // the longest that the latest pause could have been
	backingOff   bool

	forced     bool // an operator has said to go on with the servers in reach
	leaving    bool
	waitingFor string // why the process does not vote
}

func newSlotRequest(p *stack.Port, review *stack.Task, v *voters, replica *replica) *slotRequest {
	r := &slotRequest{
		port:   p,
		review: review,
		voters: v,
		round:  round{port: p, review: review, voters: v, replica: replica},
	}
	r.backoffTimer = p.NewTimer(r.onBackoffOver)
	return r
}

func (r *slotRequest) hasSlot() bool { return r.voters.self.position.slotID != "" }

// holding reports whether the process has begun an epoch with its latest ballot.
func (r *slotRequest) holding() bool {
	e := r.voters.self.position.epoch
	return e.Granted && e.Ballot == r.ballot
}

func (r *slotRequest) outbid() bool { return r.voters.ownSlot().HighestBid != r.ballot }

// takeFirstSlot is for the founder of a group, which has nobody to ask.
func (r *slotRequest) takeFirstSlot() {
	r.bid(slot{ID: r.voters.name()})
	r.hold()
	r.vote()
}

// advance takes the next step, if the process can.
func (r *slotRequest) advance() {
	v := r.voters
	if !r.leaving {
		r.followTable()
	}
	if !r.hasSlot() {
		r.forced = false // a FORCE is for the present, not for whenever a slot falls vacant
		return
	}
	v.vacate(v.name()) // a predecessor may have had another slot
	r.round.ask(r.holding())
	if v.self.voting {
		return
	}

	overbooked := !v.ownSlot().Epoch.Granted && v.table.takenWeight() > v.weights.Total
	if overbooked {
		r.withdraw()
		r.waitingFor = lastVotes
		return
	}
	replies := r.round.tally()
	r.waitingFor = replies.obstacle(v.weights.Write, r.forced)
	if r.waitingFor != "" {
		return
	}

	switch {
	case r.outbid():
		r.backOff()
	case r.holding():
		r.vote()
	default:
		r.hold()
	}
}

// followTable chooses a slot if the process has none, and otherwise reacts to what others have done to it.
func (r *slotRequest) followTable() {
	v := r.voters
	if !r.hasSlot() {
		r.chooseSlot()
		return
	}
	own := v.ownSlot()
	heldByAnother := own.Epoch.Holder != v.name() && !own.Epoch.Vacant
	switch {
	case heldByAnother || own.Epoch.Weight != v.weights.Weight:
		r.port.Log().Info("another server has taken the votes",
			"name", own.Epoch.Holder, "event", logevent.QuorumVotesTaken)
		r.giveUp()
	case own.Epoch != v.self.position.epoch:
		r.bid(own)
	case own.Epoch.Vacant:
		r.avoidRival()
	}
}

// chooseSlot bids for the slot of this server's name, or else a vacant one, or else a new one.
func (r *slotRequest) chooseSlot() {
	v := r.voters
	somePeerVotes := v.anyPeer(func(p *peer) bool { return p.voting })
	if !somePeerVotes && !r.forced {
		r.waitingFor = lostMemory // or the peers' reports are still on their way
		return
	}

	weight := v.weights.Weight
	if own, found := v.table.takenBy(v.name()); found {
		if own.Epoch.Weight != weight {
			refuse(r.port, fmt.Sprintf("weight is %d here but %d for %s in the group",
				weight, own.Epoch.Weight, v.name()))
			return
		}
		r.bid(own)
		return
	}
	if free, found := r.freeSlot(nil); found {
		r.bid(free)
		return
	}

	absent := slices.Concat(v.reach.Absent, v.unlistedHolders())
	switch {
	case len(absent) > 0:
		r.waitingFor = fmt.Sprintf("all %d votes are given out; FORGET a server that has stopped, "+
			"to take its place (absent: %s)", v.weights.Total, strings.Join(absent, " "))
	case v.weightInReach() == v.table.occupiedWeight():
		refuse(r.port, fmt.Sprintf("%d of the group's %d votes are given out, so there is no room for a weight of %d",
			v.table.takenWeight(), v.weights.Total, weight))
	default:
		r.waitingFor = lastVotes
	}
}

// freeSlot returns a vacant slot of this server's weight whose ID is not among those to avoid, or else
// a new slot if the total has room.
func (r *slotRequest) freeSlot(avoid []string) (s slot, found bool) {
	v := r.voters
	if vacant, found := v.table.vacancy(v.weights.Weight, avoid); found {
		return vacant, true
	}
	if v.hasRoomForSelf() {
		return v.table.unusedSlot(v.name()), true
	}
	return slot{}, false
}

// avoidRival leaves a vacant slot to a higher process that also bids for it, if other votes are free.
// Either of the two may need both slots filled to end its round.
func (r *slotRequest) avoidRival() {
	v := r.voters
	hasRival := v.anyPeer(func(p *peer) bool {
		return p.position.slotID == v.self.position.slotID && p.process > v.self.process
	})
	if !hasRival {
		return
	}
	var wanted []string
	for _, p := range v.peers {
		if p.process != 0 {
			wanted = append(wanted, p.position.slotID)
		}
	}
	if free, found := r.freeSlot(wanted); found {
		r.bid(free)
	}
}

// bid begins the first round. It displaces no holder, so a bid that is never followed up does no harm.
// In a slot that is not granted, the bid is also a reservation.
func (r *slotRequest) bid(s slot) {
	v := r.voters
	r.ballot = ballot{Number: s.HighestBid.Number + 1, Process: v.self.process}
	s.HighestBid = r.ballot
	if !s.Epoch.Granted {
		s.Epoch = epoch{Ballot: r.ballot, Holder: v.name(), Weight: v.weights.Weight}
	}
	v.self.position.slotID = s.ID
	v.self.voting = false
	r.beginRound(s)
}

// hold begins the second round, with an epoch that replaces that of any earlier holder.
func (r *slotRequest) hold() {
	v := r.voters
	s := v.ownSlot()
	s.Inherited = s.usedBefore(v.self.process)
	s.Epoch = epoch{
		Generation: s.Epoch.Generation,
		Granted:    true,
		Ballot:     r.ballot,
		Holder:     v.name(),
		Weight:     v.weights.Weight,
	}
	r.beginRound(s)
}

func (r *slotRequest) beginRound(s slot) {
	r.round.restart()
	r.waitingFor = copyingState
	r.voters.self.position.epoch = s.Epoch
	r.voters.update(s)
}

// vote completes the request.
func (r *slotRequest) vote() {
	v := r.voters
	s := v.ownSlot()
	if r.forced {
		// Only a clock can order two FORCEs of which neither has heard of the other.
		now := uint64(max(r.port.Now().Unix(), 0))
		s.Epoch.Generation = max(v.table.generation()+1, now)
		r.port.Log().Warn("FORCE: going on with what the servers in reach have", "event", logevent.QuorumForced)
	} else if s.Inherited {
		r.port.Log().Debug("caught up after a restart", "event", logevent.QuorumCaughtUp)
	}
	r.forced = false
	s.Active = true
	v.self.position.epoch = s.Epoch
	v.self.voting = true
	v.merge(s)
	v.broadcastReport()
}

// backOff has the process bid again after a random pause, which grows until one of two rivals gets through.
func (r *slotRequest) backOff() {
	r.waitingFor = lastVotes
	if r.backingOff {
		return
	}
	r.port.Log().Debug("outbid", "event", logevent.QuorumRejected)
	r.backingOff = true
	r.backoff = min(2*r.backoff+minBackoff, maxBackoff)
	pause := time.Duration(r.port.Rand().Int64N(int64(r.backoff)))
	r.backoffTimer.After(pause)
}

func (r *slotRequest) onBackoffOver() {
	r.backingOff = false
	if r.voters.self.voting || !r.outbid() {
		return
	}
	// No slot has the zero epoch, so followTable will see a change and bid again.
	r.ballot = ballot{}
	r.voters.self.position.epoch = epoch{}
	r.review.Schedule()
}

// withdraw gives up a reservation for which the total has no room. Reservations are withdrawn from the
// last name to the first, so the process waits if a peer with a later name has one too.
func (r *slotRequest) withdraw() {
	v := r.voters
	peerGoesFirst := v.anyPeer(func(p *peer) bool {
		return p.position.epoch.reserved() && p.position.epoch.Holder > v.name()
	})
	if peerGoesFirst {
		return
	}
	r.port.Log().Debug("withdrew a request for a vote slot")
	r.giveUp()
	v.vacate(v.name())
}

// giveUp leaves the process without a slot. It does not change the table.
func (r *slotRequest) giveUp() {
	r.voters.self.position.slotID = ""
	r.voters.self.voting = false
	r.voters.broadcastReport()
}

// force lets a process that does not vote yet finish its rounds with whichever peers are in reach.
func (r *slotRequest) force() { r.forced = !r.voters.self.voting }

// leave vacates the process's slot for good.
func (r *slotRequest) leave() {
	r.leaving = true
	r.giveUp()
	r.voters.vacate(r.voters.name())
}
