package vsync

import (
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/logevent"
)

// An acceptor is a process's side of the Paxos instance that ends its view: it answers coordinators.
// Joiners run one too, in order to be flushed, but their answers count towards no quorum.
type acceptor struct {
	peers *participants
	casts *multicast
	out   output

	promised ballot    // it ignores lower ballots
	accepted *proposal // the last that it has accepted, or nil

	waiting     []*prepare // the unanswered prepare of each process, by peer.index
	wedgedTicks int        // since its first promise
}

func newAcceptor(peers *participants, casts *multicast, out output) *acceptor {
	return &acceptor{peers: peers, casts: casts, out: out, waiting: make([]*prepare, len(peers.inView))}
}

func (a *acceptor) tick() {
	if a.casts.wedged {
		a.wedgedTicks++
	}
}

// promise binds this process to ignore ballots below b, and wedges its multicast. If it has promised
// a higher ballot, it tells the coordinator so and reports false.
func (a *acceptor) promise(coordinator *peer, b ballot) bool {
	if b.By != coordinator.ID || !coordinator.member {
		return false
	}
	if b.less(a.promised) {
		a.out.send(coordinator, kindReject, codec.Encode(a.promised))
		return false
	}
	a.promised = b
	a.casts.wedged = true
	return true
}

func (a *acceptor) onPrepare(from *peer, p prepare) {
	a.waiting[from.index] = &p
	a.answerPrepares()
}

// answerPrepares answers the prepares that need wait no longer. A prepare waits while another member
// is fitter to coordinate than its sender, so that a member which has merely lost its own link to
// the leader cannot unseat it. The prepare of a FORCE never waits.
func (a *acceptor) answerPrepares() {
	fittest := a.peers.coordinator()
	for _, from := range a.peers.inView {
		p := a.waiting[from.index]
		if p == nil {
			continue
		}
		outranked := fittest != nil && fittest.outranks(from)
		if outranked && !p.Force {
			continue
		}
		a.waiting[from.index] = nil
		a.answerPrepare(from, p)
	}
}

// answerPrepare promises the ballot, and hands the coordinator the casts that it lacks.
func (a *acceptor) answerPrepare(from *peer, p *prepare) {
	if len(p.Held) != len(a.peers.inView) {
		return
	}
	promised := a.promise(from, p.Ballot)
	if !promised {
		return
	}
	a.out.log().Debug("wedged",
		"view", a.peers.config.View.Number, "round", p.Ballot.Round, "by", from.Name, "event", logevent.VsyncWedged)
	held := a.casts.held()
	a.casts.relay(from, p.Held, held)
	a.out.send(from, kindPromise, codec.Encode(promise{Ballot: p.Ballot, Held: held, Accepted: a.accepted}))
}

// onFlush confirms that this process holds the cut. The coordinator's relays have come first.
func (a *acceptor) onFlush(from *peer, f flush) {
	if !a.casts.holdsAll(f.Cut) {
		return
	}
	promised := a.promise(from, f.Ballot)
	if promised {
		a.out.send(from, kindFlushed, codec.Encode(f.Ballot))
	}
}

// onAccept accepts a proposal. A process that the proposed view includes must hold its cut.
//
// A process that the view leaves out need not. It may lack some of the cut if the proposal was made
// while it was out of reach, and only a witness has passed the proposal on.
func (a *acceptor) onAccept(from *peer, p proposal) {
	if !p.Value.valid() {
		return
	}
	staysInView := p.Value.View.Has(a.peers.me.ID)
	if staysInView && !a.casts.holdsAll(p.Value.Cut) {
		return
	}
	promised := a.promise(from, p.Ballot)
	if !promised {
		return
	}
	a.accepted = &p
	a.out.send(from, kindAccepted, codec.Encode(p.Ballot))
}
