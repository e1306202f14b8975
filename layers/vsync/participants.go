package vsync

import (
	"net/netip"
	"slices"

	"github.com/pilha-go/pilha/internal/timeouts"
	"github.com/pilha-go/pilha/view"
)

// A peer is one process of the view, or one of the view's witnesses, as this process knows it.
type peer struct {
	view.Member
	index   int  // its place in participants.inView, where lower is older; a witness has none
	member  bool // it is neither a joiner nor a witness
	witness bool

	silent   bool         // the layer below suspects it or, if it is a witness, it does not answer
	diverged bool         // it has followed another line of views, after a FORCE
	stopped  bool         // its process is known to be gone
	report   memberReport // the latest that it has sent in this view

	// These two are kept only for a witness.
	heardAt        int // the tick at which it last answered a hello
	unreachedTicks int // for how long no member has reached it
}

// suspected reports whether this process suspects p.
func (p *peer) suspected() bool { return p.silent || p.diverged }

// trusted is the opposite of suspected. A peer that is trusted is also said to be in reach.
func (p *peer) trusted() bool { return !p.suspected() }

// suspects reports whether p has said that it suspects other.
func (p *peer) suspects(other *peer) bool { return slices.Contains(p.report.Suspects, other.ID) }

// hasBrokenLinkTo reports whether either of two different peers has said that it suspects the other.
func (p *peer) hasBrokenLinkTo(other *peer) bool {
	return p != other && (p.suspects(other) || other.suspects(p))
}

// filter returns a new slice with the elements for which keep is true.
func filter[T any](all []T, keep func(T) bool) []T {
	return slices.DeleteFunc(slices.Clone(all), func(x T) bool { return !keep(x) })
}

func membersOf(peers []*peer) []*peer {
	return filter(peers, func(p *peer) bool { return p.member })
}

// participants are the processes and the witnesses of one view. This part knows which of them are
// in reach and what each has reported. From that it tells what is a quorum, and who coordinates.
type participants struct {
	config   *configuration
	level    int // the group's feature level
	timeouts *timeouts.Timeouts

	inView    []*peer // the members, oldest first, and then the joiners
	witnesses []*peer
	voters    []*peer           // the members, and then the witnesses
	byID      map[view.ID]*peer // those of inView
	me        *peer

	age int // ticks since this process entered the view
	// onlyMemberTicks is for how long this process had been the only member when it entered the view.
	onlyMemberTicks int
}

func newParticipants(config *configuration, self view.ID, t *timeouts.Timeouts) *participants {
	ps := &participants{config: config, level: config.level(), timeouts: t, byID: map[view.ID]*peer{}}
	members := len(config.View.Members)
	for i, m := range config.View.All() {
		p := &peer{Member: m, index: i, member: i < members}
		ps.inView = append(ps.inView, p)
		ps.byID[m.ID] = p
	}
	for _, m := range config.Witnesses {
		ps.witnesses = append(ps.witnesses, &peer{Member: m, witness: true, silent: true})
	}
	ps.voters = slices.Concat(ps.inView[:members], ps.witnesses)
	ps.me = ps.byID[self]
	return ps
}

// inReach returns the processes of the view that this process does not suspect.
func (ps *participants) inReach() []*peer { return filter(ps.inView, (*peer).trusted) }

// isQuorum reports whether the voters for which in is true may decide the next view. They must be a
// majority, or exactly half that includes the oldest member. One at least must be a member, because
// witnesses hold no casts.
func (ps *participants) isQuorum(in func(*peer) bool) bool {
	votes := 0
	hasMember := false
	for _, p := range ps.voters {
		if in(p) {
			votes++
			hasMember = hasMember || p.member
		}
	}
	isMajority := 2*votes > len(ps.voters)
	winsTie := 2*votes == len(ps.voters) && in(ps.voters[0])
	return hasMember && (isMajority || winsTie)
}

// hasQuorum reports whether this process has a quorum in reach, witnesses included.
func (ps *participants) hasQuorum() bool { return ps.isQuorum((*peer).trusted) }

// membersAreQuorum reports whether the members in reach are a quorum with no help from witnesses.
// The member except, unless that is zero, is not counted.
func (ps *participants) membersAreQuorum(except view.ID) bool {
	return ps.isQuorum(func(p *peer) bool { return p.member && p.trusted() && p.ID != except })
}

// floor returns the least number of members with which the view serves.
func (ps *participants) floor() int { return max(ps.config.View.Floor, 1) }

// reachesFloor reports whether this process reaches enough members for the view to serve.
func (ps *participants) reachesFloor() bool { return len(membersOf(ps.inReach())) >= ps.floor() }

// serves reports whether this process has a quorum in reach, and enough members for the floor.
func (ps *participants) serves() bool { return ps.hasQuorum() && ps.reachesFloor() }

// reportsAreIn reports whether the view has lasted so long that a process which has sent no member
// report can be taken to have nothing to say.
func (ps *participants) reportsAreIn() bool { return ps.age >= ps.timeouts.Hello/2 }

// coordinator returns the member that should coordinate the next view change, or nil. It is the
// fittest member that this process trusts and that has, by its own report, a quorum in reach. If any
// member has a quorum in reach, then all whom the fittest such member reaches will name that member.
func (ps *participants) coordinator() *peer {
	var fittest *peer
	for _, candidate := range ps.inView {
		if !candidate.member || candidate.suspected() {
			continue
		}
		if fittest != nil && fittest.outranks(candidate) {
			continue
		}
		if ps.reportsQuorum(candidate) {
			fittest = candidate
		}
	}
	return fittest
}

// outranks reports whether p is fitter to coordinate than other: by connectivity, and then by age.
func (p *peer) outranks(other *peer) bool {
	if p.report.Connectivity != other.report.Connectivity {
		return p.report.Connectivity < other.report.Connectivity
	}
	return p.index < other.index
}

// reportsQuorum reports whether the voters that a candidate does not suspect are a quorum.
//
// Witnesses count only towards a view that serves, or that loses no member. Otherwise they could
// vote out the very members that have the state and with which they could serve.
func (ps *participants) reportsQuorum(candidate *peer) bool {
	witnessesCount := candidate.report.Connectivity == fullyLinked || ps.wouldOnlyPromote(candidate)
	return ps.isQuorum(func(voter *peer) bool {
		return !candidate.suspects(voter) && (witnessesCount || !voter.witness)
	})
}

// wouldOnlyPromote reports whether a view of the candidate's making would keep every member, and
// make a member of a joiner. The new member may then reach enough others to serve, even though the
// candidate does not.
func (ps *participants) wouldOnlyPromote(candidate *peer) bool {
	wouldBePromoted := func(p *peer) bool { return !p.member && p.report.CaughtUp && !candidate.suspects(p) }
	wouldBeDropped := func(p *peer) bool { return p.member && candidate.suspects(p) }
	return slices.ContainsFunc(ps.inView, wouldBePromoted) && !slices.ContainsFunc(ps.inView, wouldBeDropped)
}

// canChangeView reports whether a view change can be expected to succeed. A quorum that rests on
// witnesses is not enough, unless some member may use their votes to coordinate.
func (ps *participants) canChangeView() bool {
	if !ps.hasQuorum() {
		return false
	}
	return ps.membersAreQuorum(0) || ps.coordinator() != nil
}

// suspects returns the processes and witnesses that this process suspects.
func (ps *participants) suspects() []view.ID {
	var ids []view.ID
	for _, p := range slices.Concat(ps.inView, ps.witnesses) {
		if p.suspected() {
			ids = append(ids, p.ID)
		}
	}
	return ids
}

// noteStopped records that the voter which was at an address is gone. It does not suspect a member
// for that: the layer below decides when a member is suspected.
func (ps *participants) noteStopped(addr netip.AddrPort) {
	for _, p := range ps.voters {
		if p.Addr != addr || p == ps.me {
			continue
		}
		p.stopped = true
		if p.witness {
			p.silent = true
		}
	}
}

// isGone reports whether a voter is not expected back. A witness that will never vote makes a quorum
// harder to reach, so one that has been silent for long counts as gone too.
func (ps *participants) isGone(p *peer) bool {
	return p.stopped || p.unreachedTicks >= ps.timeouts.Return
}

// noteAnswer takes in the answer to a hello. It may show that a witness is alive, or that another
// process has taken a witness's address.
func (ps *participants) noteAnswer(h *hello, now int) {
	for _, w := range ps.witnesses {
		switch {
		case h.Witness == w.ID:
			w.silent = false
			w.stopped = false
			w.heardAt = now
			w.unreachedTicks = 0
		case h.From.Addr == w.Addr && h.From.ID != w.ID:
			w.silent = true
			w.stopped = true
		}
	}
}

// watchWitnesses is the failure detector for witnesses, to which the layer below has no link. It
// runs at every tick. OwnVote is the witness that this process is itself, or zero.
func (ps *participants) watchWitnesses(now int, ownVote view.ID) {
	for _, w := range ps.witnesses {
		if now-w.heardAt >= ps.timeouts.Hello && w.ID != ownVote {
			w.silent = true
		}
		reachesWitness := func(member *peer) bool { return !member.suspects(w) }
		if !slices.ContainsFunc(membersOf(ps.inReach()), reachesWitness) {
			w.unreachedTicks++
		} else if ps.reportsAreIn() {
			w.unreachedTicks = 0
		}
	}
}

// inheritWitnesses keeps what the previous view knew of the witnesses that both views have.
func (ps *participants) inheritWitnesses(previous *participants) {
	for _, w := range ps.witnesses {
		i := slices.Index(previous.config.Witnesses, w.Member)
		if i < 0 {
			continue
		}
		was := previous.witnesses[i]
		w.silent = was.silent
		w.heardAt = was.heardAt
		w.unreachedTicks = was.unreachedTicks
	}
}

func (ps *participants) isOnlyMember() bool { return ps.me.member && len(ps.config.View.Members) == 1 }

// inheritOnlyMemberTicks keeps the coming and going of joiners from starting the wait for a successor anew.
func (ps *participants) inheritOnlyMemberTicks(previous *participants) {
	if previous.isOnlyMember() {
		ps.onlyMemberTicks = previous.onlyMemberTicks + previous.age
	}
}

// awaitsSuccessor reports whether this process has become the only member so lately that the witnesses
// have had no time to join again. If it left now, it would take the group's state with it.
func (ps *participants) awaitsSuccessor() bool {
	isRecent := ps.onlyMemberTicks+ps.age < 2*ps.timeouts.Hello
	mayReturn := func(w *peer) bool { return !ps.isGone(w) }
	return ps.isOnlyMember() && isRecent && slices.ContainsFunc(ps.witnesses, mayReturn)
}

// awaitsJoiners reports whether the view waits for its joiners to catch up, even if nobody sends. It does
// if it is below its floor, or if its only member wants to leave.
func (ps *participants) awaitsJoiners() bool {
	lastMemberLeaves := len(ps.config.View.Members) == 1 && ps.inView[0].report.Leaving
	return !ps.config.View.Serves() || lastMemberLeaves
}
