package quorum

import (
	"fmt"
	"strings"

	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// Why a process does not vote yet, as the operator is told.
const (
	copyingState = "copying the state"
	lostMemory   = "too few servers in reach have the state; if the others have lost it, type FORCE YES"
	lastVotes    = "other servers are claiming the last votes"
)

// A round makes sure that the peers have this process's table, and that the process has theirs. In the
// second round of a request, it also copies their cells.
//
// Each peer replies twice, the second time to a question that was sent after every first reply. So there
// has been one instant at which all peers that are done were running and had the table.
type round struct {
	port    *stack.Port
	review  *stack.Task
	voters  *voters
	replica *replica

	lastTicket uint64
}

// progress is how far one peer is with the round.
type progress struct {
	// ticket names the latest question to the peer, which was sent after the table. It is zero if a
	// question is due.
	ticket uint64
	// The peer's state when it was first asked. If that changes, the peer begins the round again.
	position position
	voting   bool

	repliedOnce bool
	done        bool
}

// restart begins a new round.
func (r *round) restart() {
	for _, p := range r.voters.peers {
		p.progress = progress{}
	}
}

// ask sends the questions that are due. With copyCells, a peer's first question is a request for a copy of
// its cells. Every other question is a ping.
//
// A process that votes has no round to finish. It still asks each voting peer once in a session, for
// the cells that it has missed while the two were apart.
func (r *round) ask(copyCells bool) {
	for _, p := range r.voters.peers {
		if p.process == 0 {
			continue // it has not reported yet
		}
		if r.voters.self.voting && (!p.voting || p.progress.voting) {
			continue
		}
		if p.progress.position != p.position || p.progress.voting != p.voting {
			p.progress = progress{position: p.position, voting: p.voting}
		}
		if p.progress.ticket != 0 {
			continue
		}

		r.lastTicket++
		p.progress.ticket = r.lastTicket
		if copyCells && !p.progress.repliedOnce {
			r.replica.cells.RequestCopy(p.ID, r.lastTicket)
		} else {
			p.send(r.port, stack.Message{}, kindPing, r.lastTicket)
		}
	}
}

// onReply handles a pong, or the end of a copy.
func (r *round) onReply(from view.ID, ticket uint64) {
	p := r.voters.peer(from)
	awaited := p != nil && ticket != 0 && ticket == p.progress.ticket
	if !awaited || r.voters.self.voting {
		return
	}
	if p.progress.repliedOnce {
		p.progress.done = true
	} else {
		p.progress.repliedOnce = true
		r.askAgain()
	}
	r.review.Schedule()
}

// askAgain voids every second question and reply so far, because they must follow all first replies.
func (r *round) askAgain() {
	for _, p := range r.voters.peers {
		if p.progress.repliedOnce {
			p.progress.ticket = 0
			p.progress.done = false
		}
	}
}

// A tally sums up the replies of a round.
type tally struct {
	newSlot   bool // this process's slot is not active yet
	successor bool // writes may have been acknowledged in this process's slot
	waiting   bool // some peer is not done

	donors         int      // the peers that are done, and that vote in a slot which they hold
	uncopiedWeight int      // of the slots that may have acknowledged a write, and have no donor
	informedWeight int      // of the slots that have this process's table, its own included
	uninformed     []string // the holders of the occupied slots that may not have the table
}

// tally counts the replies so far.
func (r *round) tally() tally {
	v := r.voters
	own := v.ownSlot()
	t := tally{
		newSlot:        !own.Active,
		successor:      own.usedBefore(v.self.process),
		waiting:        v.anyPeer(func(p *peer) bool { return !p.progress.done }),
		informedWeight: v.weights.Weight,
	}
	if t.successor {
		t.uncopiedWeight = v.weights.Weight
	}
	for i := range v.table {
		if s := &v.table[i]; s.ID != own.ID && s.Epoch.Granted {
			t.add(s, v.peers)
		}
	}
	return t
}

// add counts another process's slot.
func (t *tally) add(s *slot, peers []*peer) {
	respondent, isHolder := respondentFor(s, peers)

	// A later round may not know of a slot that is not active, so a request for an active slot does not
	// rely on one.
	if respondent != nil && (s.Active || t.newSlot) {
		t.informedWeight += s.Epoch.Weight
	}
	if respondent == nil && !s.Epoch.Vacant {
		t.uninformed = append(t.uninformed, s.Epoch.Holder)
	}

	if isHolder && respondent.progress.voting {
		t.donors++
		return
	}
	acknowledgedNothing := isHolder && !s.Active && !s.Inherited
	if !acknowledgedNothing {
		t.uncopiedWeight += s.Epoch.Weight
	}
}

// respondentFor returns the peer that has finished the round for a slot, or nil. That is the slot's holder,
// or else a process that bids for the slot after the holder has stopped.
func respondentFor(s *slot, peers []*peer) (respondent *peer, isHolder bool) {
	for _, p := range peers {
		if !p.progress.done || p.progress.position != s.position() {
			continue
		}
		if !s.Epoch.Vacant && p.process == s.Epoch.process() {
			return p, true
		}
		// One process at a time runs under a name, so a namesake shows that the holder has stopped.
		if s.Epoch.Vacant || p.Name == s.Epoch.Holder {
			respondent = p
		}
	}
	return respondent, false
}

// obstacle says why the round is not over, or returns "". The package comment gives the rules.
// After a FORCE, it is enough that every peer is done.
func (t *tally) obstacle(writeWeight int, forced bool) string {
	needsEveryPeer := forced || t.donors == 0
	mayMissWrites := t.donors == 0 || t.uncopiedWeight >= writeWeight
	switch {
	case needsEveryPeer && t.waiting:
		return copyingState
	case forced:
		return ""
	case t.newSlot && len(t.uninformed) > 0:
		return "a new server must be seen by all others, and has not been by " + strings.Join(t.uninformed, " ")
	case mayMissWrites && t.waiting:
		return copyingState
	case mayMissWrites:
		return lostMemory
	case t.successor && t.informedWeight < writeWeight:
		return fmt.Sprintf("a server that restarts must be seen by %d votes, its own included, and has been by %d",
			writeWeight, t.informedWeight)
	}
	return ""
}
