package vsync

import (
	"net/netip"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/view"
)

// A witnessVote is this process's state as a witness: a Paxos acceptor that holds no casts. The
// package comment says what witnesses are for. The zero value is the state of a process that is none.
//
// A witness has no reliable link under its old incarnation. So the coordinator asks it in datagrams,
// which it repeats at each tick.
type witnessVote struct {
	group view.GroupID
	as    view.ID // the incarnation that the process had as a member, under which it votes

	// The witness remembers one view change, the one that ends view number. A request about a later
	// view shows that all earlier changes are decided.
	number   uint64
	promised ballot
	accepted *proposal
}

// update takes up, keeps or gives up the vote, as a later configuration says. Self is the process's
// current incarnation, which that configuration's view may have or not. Giving a vote up is always safe.
func (w *witnessVote) update(later *configuration, self view.ID) {
	if later.hasWitness(self) {
		*w = witnessVote{group: later.View.Group, as: self}
	} else if !later.hasWitness(w.as) {
		*w = witnessVote{}
	}
}

// shouldAnswer reports whether a request is for this witness, is not out of date, and is safe to
// work with.
func (w *witnessVote) shouldAnswer(r *witnessRequest) bool {
	isForMe := w.as != 0 && r.Witness == w.as && r.Group == w.group
	return isForMe && r.Number >= w.number && validOrNil(r.Value)
}

// vote promises the request's ballot, and accepts its value if it has one. It reports false if the
// witness has promised a higher ballot.
func (w *witnessVote) vote(r *witnessRequest) bool {
	if r.Number > w.number {
		*w = witnessVote{group: w.group, as: w.as, number: r.Number}
	}
	if r.Ballot.less(w.promised) {
		return false
	}
	w.promised = r.Ballot
	if r.Value != nil {
		w.accepted = &proposal{Ballot: r.Ballot, Value: *r.Value}
	}
	return true
}

func (w *witnessVote) reply() witnessReply {
	return witnessReply{Group: w.group, Number: w.number, Witness: w.as, Promised: w.promised, Accepted: w.accepted}
}

func (l *layer) onWitnessRequest(from netip.AddrPort, request witnessRequest) {
	if !request.Current.valid() {
		return
	}
	if l.current == nil {
		l.followAsWitness(&request.Current)
	} else {
		l.learn(&request.Current)
	}
	if !l.witness.shouldAnswer(&request) {
		return
	}
	voted := l.witness.vote(&request)
	if voted {
		l.proc.log().Debug("voted as a witness",
			"view", request.Number, "round", request.Ballot.Round, "event", logevent.VsyncWitnessVoted)
	}
	l.proc.sendDatagram(from, kindWitnessReply, codec.Encode(l.witness.reply()))
}

func (l *layer) onWitnessReply(_ netip.AddrPort, reply witnessReply) {
	if l.current != nil {
		l.current.coordinator.onWitnessReply(reply)
	}
}

// followAsWitness takes in a configuration that the process hears of while it is outside. A witness
// keeps the latest and passes it on in its hellos, because a member that was left behind in an earlier
// view may reach nobody else.
func (l *layer) followAsWitness(config *configuration) {
	if config.hasWitness(l.proc.self.ID) {
		// The process took part in a bootstrap, and was dropped from the first view before it had
		// heard of that view.
		l.witness.update(config, l.proc.self.ID)
		l.history.lastConfig = config
		l.bootstrap.reset()
		l.proc.reincarnate()
	}
	if l.witness.as != 0 {
		l.history.keepIfLater(config)
	}
}

// callWitnessesIfNeeded tells the witnesses at once when the view has become too small to serve, so
// that they ask to join.
func (l *layer) callWitnessesIfNeeded() {
	v := l.current
	neededBefore := v.needsServers
	v.needsServers = v.planner.needsServers()
	if !v.needsServers || neededBefore {
		return
	}
	for _, w := range v.peers.witnesses {
		l.sendHello(w.Addr)
	}
}
