package vsync

import (
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/stack"
)

// A coordinator is the proposer of the Paxos instance that ends a view. Every process has one, and
// it is idle unless layer.coordinate starts an attempt.
type coordinator struct {
	peers    *participants
	casts    *multicast
	acceptor *acceptor // this process's own
	out      output

	attempt      *attempt // the attempt under way, or nil
	highestRound uint64   // of the ballots that it has used, or been rejected for
	backingOff   bool     // an attempt has failed, and the next must wait for a tick
}

// The phases of an attempt, each named after what the coordinator is doing.
type phase int

const (
	preparing phase = iota // it has sent prepares, and collects promises
	flushing               // it has sent the cut, and collects confirmations
	accepting              // it has sent the proposal, and collects acceptances
)

// An attempt is one ballot's attempt to decide the next view.
type attempt struct {
	ballot ballot
	force  bool // it carries out a FORCE

	phase    phase
	asked    []*peer // the processes and witnesses that take part in this phase
	answered []*peer // those of them that have answered

	held     map[*peer][]uint64 // what each process held when it promised
	earlier  *proposal          // the highest proposal that any promise has told of, or nil
	cut      []uint64           // set when the flush begins
	proposed configuration      // set when the flush ends
}

// A chooser returns the next configuration, without its cut, given who has flushed.
type chooser func(flushed []*peer, force bool) configuration

// start begins an attempt with a ballot above all that this process has seen.
func (c *coordinator) start(force bool) {
	c.highestRound = max(c.highestRound, c.acceptor.promised.Round) + 1
	b := ballot{Round: c.highestRound, By: c.peers.me.ID}
	everyone := slices.Concat(c.peers.inView, c.peers.witnesses)
	c.attempt = &attempt{
		ballot: b,
		force:  force,
		phase:  preparing,
		asked:  filter(everyone, (*peer).trusted),
		held:   map[*peer][]uint64{},
	}
	// It promises without waiting for its own prepare, because only a wedged process takes relays.
	c.acceptor.promise(c.peers.me, b)
	c.out.log().Debug("prepare",
		"view", c.peers.config.View.Number, "round", b.Round, "force", force, "event", logevent.VsyncPrepare)
	c.askAll(kindPrepare, codec.Encode(prepare{Ballot: b, Held: c.casts.held(), Force: force}))
}

// advance ends the attempt's phase if the answers allow, and begins the next. It returns the next
// configuration once that is decided, and otherwise nil.
func (c *coordinator) advance(choose chooser) *configuration {
	r := c.attempt
	hasQuorum := c.peers.isQuorum(r.hasAnswered)
	if r.mustWait(hasQuorum) {
		return nil
	}
	if !hasQuorum && r.needsQuorum() {
		c.fail()
		return nil
	}
	r.endPhase()

	switch r.phase {
	case preparing:
		if !hasQuorum {
			r.earlier = nil // This is a FORCE, and it starts a new line of views.
		}
		c.beginFlush()
	case flushing:
		c.propose(choose)
	case accepting:
		c.out.log().Debug("decided", "next", r.proposed.View, "event", logevent.VsyncDecided)
		return &r.proposed
	}
	return nil
}

// beginFlush fixes the cut, and sends each process the casts that it lacks. The cut is all that this
// process holds, which includes all that was relayed to it with the promises.
func (c *coordinator) beginFlush() {
	r := c.attempt
	r.phase = flushing
	r.cut = c.casts.held()
	c.out.log().Debug("flush", "view", c.peers.config.View.Number, "cut", r.cut, "event", logevent.VsyncFlush)

	msg := codec.Encode(flush{Ballot: r.ballot, Cut: r.cut})
	for _, p := range r.asked {
		if p.witness {
			// A witness has nothing to flush, and safety does not rest on this phase's quorum.
			r.answered = append(r.answered, p)
			continue
		}
		c.casts.relay(p, r.held[p], r.cut)
		c.out.send(p, kindFlush, msg)
	}
}

// propose asks for the next configuration to be accepted. As in any Paxos, the coordinator is free
// to choose only if no promise has told of an earlier proposal, since that may have been decided.
func (c *coordinator) propose(choose chooser) {
	r := c.attempt
	r.phase = accepting
	if r.earlier != nil {
		r.proposed = r.earlier.Value
		c.out.log().Debug("adopted an earlier proposal",
			"round", r.earlier.Ballot.Round, "event", logevent.VsyncProposalAdopted)
	} else {
		r.proposed = choose(r.asked, r.force)
		r.proposed.Cut = r.cut
	}
	c.out.log().Debug("propose", "next", r.proposed.View, "event", logevent.VsyncPropose)
	c.askAll(kindAccept, codec.Encode(proposal{Ballot: r.ballot, Value: r.proposed}))
}

// abandon drops the attempt. Another may start at once.
func (c *coordinator) abandon() { c.attempt = nil }

// fail drops the attempt, and keeps the next from starting before a tick has passed.
func (c *coordinator) fail() {
	c.attempt = nil
	c.backingOff = true
}

// tick ends a back-off, and repeats the requests to witnesses, which may have been lost.
func (c *coordinator) tick() {
	c.backingOff = false
	if c.attempt == nil {
		return
	}
	for _, w := range c.peers.witnesses {
		if c.attempt.awaits(w) {
			c.askWitness(w)
		}
	}
}

// askAll sends a message to every process in the phase, and its equivalent to every witness.
func (c *coordinator) askAll(kind uint64, msg stack.Message) {
	for _, p := range c.attempt.asked {
		if p.witness {
			c.askWitness(p)
		} else {
			c.out.send(p, kind, msg)
		}
	}
}

// askWitness asks a witness to promise the attempt's ballot or, in the last phase, to accept.
func (c *coordinator) askWitness(w *peer) {
	config := c.peers.config
	request := witnessRequest{
		Group:   config.View.Group,
		Number:  config.View.Number,
		Witness: w.ID,
		Ballot:  c.attempt.ballot,
		Current: *config,
	}
	if c.attempt.phase == accepting {
		request.Value = &c.attempt.proposed
	}
	c.out.sendDatagram(w.Addr, kindWitnessRequest, codec.Encode(request))
}

// onPromise counts a promise only if this process holds all that the sender does, as it should
// after the sender's relays.
func (c *coordinator) onPromise(from *peer, p promise) {
	if !c.casts.holdsAll(p.Held) || !validProposalOrNil(p.Accepted) {
		return
	}
	counted := c.count(from, p.Ballot, preparing)
	if counted {
		c.attempt.held[from] = p.Held
		c.attempt.noteAccepted(p.Accepted)
	}
}

func (c *coordinator) onFlushed(from *peer, b ballot) { c.count(from, b, flushing) }

func (c *coordinator) onAccepted(from *peer, b ballot) { c.count(from, b, accepting) }

// onReject learns of a ballot that a voter has promised, and gives up an attempt with a lower one.
func (c *coordinator) onReject(_ *peer, promised ballot) {
	c.highestRound = max(c.highestRound, promised.Round)
	if c.attempt != nil && c.attempt.ballot.less(promised) {
		c.out.log().Debug("outbid",
			"view", c.peers.config.View.Number, "round", c.attempt.ballot.Round, "event", logevent.VsyncRejected)
		c.fail()
	}
}

// onWitnessReply takes a witness's state as a rejection, an acceptance or a promise.
func (c *coordinator) onWitnessReply(reply witnessReply) {
	if !c.peers.config.isView(reply.Group, reply.Number) || !validProposalOrNil(reply.Accepted) {
		return
	}
	i := slices.IndexFunc(c.peers.witnesses, func(w *peer) bool { return w.ID == reply.Witness })
	if i < 0 {
		return
	}
	witness := c.peers.witnesses[i]

	c.onReject(witness, reply.Promised) // It rejects the attempt only if the ballot is higher.
	if reply.Accepted != nil && reply.Accepted.Ballot == reply.Promised {
		c.count(witness, reply.Promised, accepting)
		return
	}
	counted := c.count(witness, reply.Promised, preparing)
	if counted {
		c.attempt.noteAccepted(reply.Accepted)
	}
}

// count records an answer to a phase of a ballot, and reports whether the attempt was waiting for it.
func (c *coordinator) count(from *peer, b ballot, answers phase) bool {
	r := c.attempt
	isCurrent := r != nil && r.ballot == b && r.phase == answers
	if !isCurrent || !r.awaits(from) {
		return false
	}
	r.answered = append(r.answered, from)
	return true
}

func (r *attempt) hasAnswered(p *peer) bool { return slices.Contains(r.answered, p) }

// awaits reports whether p takes part in the phase, and has not answered.
func (r *attempt) awaits(p *peer) bool { return slices.Contains(r.asked, p) && !r.hasAnswered(p) }

// noteAccepted keeps the highest of the proposals that the promises tell of.
func (r *attempt) noteAccepted(accepted *proposal) {
	if accepted == nil {
		return
	}
	if r.earlier == nil || r.earlier.Ballot.less(accepted.Ballot) {
		r.earlier = accepted
	}
}

// mustWait reports whether the phase needs more answers. A quorum of acceptances is a decision. The
// other phases wait for every process that is not suspected. That is not for safety: it keeps the
// slower processes in the next view. Witnesses are waited for only to make a quorum.
func (r *attempt) mustWait(hasQuorum bool) bool {
	if r.phase == accepting && hasQuorum {
		return false
	}
	for _, p := range r.asked {
		if p.witness && hasQuorum {
			continue
		}
		if p.trusted() && !r.hasAnswered(p) {
			return true
		}
	}
	return false
}

// needsQuorum reports whether the phase fails without a quorum. A FORCE may do without one to make a
// new group, but not to finish an earlier proposal, which is a view of the old group.
func (r *attempt) needsQuorum() bool {
	finishesEarlier := r.phase != preparing && r.earlier != nil
	return !r.force || finishesEarlier
}

// endPhase leaves out of the attempt the processes that have not answered. A witness stays even if it
// has not promised: it can still accept, because by then the value is fixed.
func (r *attempt) endPhase() {
	r.asked = filter(r.asked, func(p *peer) bool { return p.witness || r.hasAnswered(p) })
	r.answered = nil
}
