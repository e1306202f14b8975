package vsync

import (
	"log/slog"
	"maps"
	"net/netip"
	"slices"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/view"
)

// A planner says whether the view should change, and who should be in the next one. It is policy,
// and sends nothing: whatever it picks from the processes that have flushed, Paxos decides one value.
// This file has what the planner watches, and next.go builds the next configuration.
type planner struct {
	peers *participants
	log   *slog.Logger

	requests        []joinRequest // of the processes that ask to join
	brokenLinkTicks int           // for how long a link between two trusted processes has been broken
	// stuckTicks has, by peer.index, for how long each process has been stuck while the group could do
	// without it.
	stuckTicks []int
	// outsiders has the tick at which each process outside any view last answered a hello.
	outsiders map[netip.AddrPort]int
}

func newPlanner(peers *participants, log *slog.Logger) *planner {
	return &planner{
		peers:      peers,
		log:        log,
		stuckTicks: make([]int, len(peers.inView)),
		outsiders:  map[netip.AddrPort]int{},
	}
}

// tick times the stuck processes and the broken links. It forgets the requests and hellos that were
// not repeated.
func (pl *planner) tick(now int) {
	canDropStuck := pl.canDoWithoutStuck((*peer).trusted)
	for i, p := range pl.peers.inView {
		if p.report.Stuck && canDropStuck {
			pl.stuckTicks[i]++
		} else if pl.peers.reportsAreIn() {
			pl.stuckTicks[i] = 0
		}
	}

	if len(graphOf(pl.peers.inReach(), nil).broken) > 0 {
		pl.brokenLinkTicks++
	} else if pl.peers.reportsAreIn() {
		pl.brokenLinkTicks = 0
	}

	pl.requests = slices.DeleteFunc(pl.requests, func(r joinRequest) bool {
		return now-r.heardAt >= pl.peers.timeouts.Hello
	})
	maps.DeleteFunc(pl.outsiders, func(_ netip.AddrPort, heardAt int) bool {
		return now-heardAt >= pl.peers.timeouts.Hello
	})
}

// noteOutsider records an answer from a process that is in no view.
func (pl *planner) noteOutsider(addr netip.AddrPort, now int) {
	isLateHello := slices.ContainsFunc(pl.peers.inView, func(p *peer) bool { return p.Addr == addr && p.trusted() })
	if isLateHello { // its sender has been admitted since
		return
	}
	_, isKnown := pl.outsiders[addr]
	if isKnown || len(pl.outsiders) < view.MaxMembers {
		pl.outsiders[addr] = now
	}
}

// outsidersToReport returns zero unless a member is stuck, so that a healthy view needs no reports.
func (pl *planner) outsidersToReport() int {
	if pl.stuckMembers() == 0 {
		return 0
	}
	return len(pl.outsiders)
}

func (pl *planner) stuckMembers() int {
	return len(filter(pl.peers.inView, func(p *peer) bool { return p.member && p.report.Stuck }))
}

// inherit goes on timing the previous view's stuck processes, or frequent view changes would keep them
// in for ever. It does the same for the broken links, unless the view change was made to end them. Such
// a change drops a process that was neither suspected nor leaving.
func (pl *planner) inherit(previous *planner) {
	for _, p := range pl.peers.inView {
		if was := previous.peers.byID[p.ID]; was != nil {
			// One tick is always left. Otherwise a member that the last view change had to keep would call
			// for the next at once, before the new view's reports are in.
			pl.stuckTicks[p.index] = min(previous.stuckTicks[was.index], pl.peers.timeouts.Grace-1)
		}
	}
	droppedAlive := func(p *peer) bool {
		return !pl.peers.config.View.Has(p.ID) && p.trusted() && !p.report.Leaving
	}
	if !slices.ContainsFunc(previous.peers.inView, droppedAlive) {
		pl.brokenLinkTicks = previous.brokenLinkTicks
	}
}

// dropSupersededBy drops the requests that have the ID, the name or the address of a newer one.
func (pl *planner) dropSupersededBy(newer *joinRequest) {
	pl.requests = slices.DeleteFunc(pl.requests, func(r joinRequest) bool { return newer.clashes(r.From) })
}

// addRequest keeps a request, unless the view knows that incarnation already or would be too large.
func (pl *planner) addRequest(r joinRequest, now int) {
	config := pl.peers.config
	isKnown := config.View.Has(r.From.ID) || config.hasWitness(r.From.ID)
	isFull := len(pl.peers.inView)+len(pl.requests) >= view.MaxMembers
	if isKnown || isFull {
		return
	}
	r.heardAt = now
	pl.requests = append(pl.requests, r)
}

// admissible returns the requests whose names and addresses none of the peers has.
func (pl *planner) admissible(peers []*peer) []joinRequest {
	return filter(pl.requests, func(r joinRequest) bool {
		return !slices.ContainsFunc(peers, func(p *peer) bool { return r.clashes(p.Member) })
	})
}

// needsChange reports whether the next view would differ from this one, or must end a wedge.
func (pl *planner) needsChange() bool {
	if slices.ContainsFunc(pl.peers.inView, pl.callsForChange) {
		return true
	}
	if slices.ContainsFunc(pl.peers.witnesses, pl.peers.isGone) {
		return true
	}
	kept, admitted := pl.choose(pl.peers.inView)
	return len(kept) < len(pl.peers.inView) || len(admitted) > 0
}

// callsForChange reports whether one process of the view is a reason for a view change.
func (pl *planner) callsForChange(p *peer) bool {
	mustBeDropped := pl.isStuckTooLong(p) && pl.canDoWithoutStuck((*peer).trusted)
	if p.suspected() || mustBeDropped {
		return true
	}
	isLastMember := p.member && len(pl.peers.config.View.Members) == 1
	leaves := p.report.Leaving && !isLastMember
	awaitsPromotion := p.report.CaughtUp && !p.member
	return leaves || awaitsPromotion || p.report.Wedged
}

// isStuckTooLong reports whether p is stuck, and has been for the whole grace period while the group
// could do without it.
func (pl *planner) isStuckTooLong(p *peer) bool {
	return p.report.Stuck && pl.stuckTicks[p.index] >= pl.peers.timeouts.Grace
}

// canDoWithoutStuck reports whether the group could go on without its stuck members. It could if the
// others in reach are a quorum. It also could if the rest of the view would be a majority of the expected
// servers, together with the outsiders that answer one of its members.
// Otherwise, dropping a stuck member would only leave the state on fewer servers.
func (pl *planner) canDoWithoutStuck(inReach func(*peer) bool) bool {
	makesProgress := func(p *peer) bool { return inReach(p) && !p.report.Stuck }
	if pl.peers.isQuorum(makesProgress) {
		return true
	}
	expect := pl.peers.config.Expect
	if 2*pl.stuckMembers() >= expect {
		return false
	}
	// Joiners count too, since they may be waiting for a stuck member's snapshot.
	others := filter(pl.peers.inView, makesProgress)
	wouldHaveMajority := func(p *peer) bool { return 2*(len(others)+p.report.Outsiders) > expect }
	return slices.ContainsFunc(membersOf(others), wouldHaveMajority)
}

// A connectivity says what kind of view a member could make as the coordinator. Lower is better.
type connectivity int

const (
	// fullyLinked means that enough processes for the floor reach the member and each other.
	fullyLinked connectivity = iota
	// throughLeader means that the member is the leader and reaches enough members, but that they do
	// not reach each other.
	throughLeader
	// belowFloor means that no view of the member's making would serve.
	belowFloor
)

// connectivity returns this process's own. Below the feature level of witnesses it is always the
// best, so that the coordinator goes by age alone, as the first release expects.
func (pl *planner) connectivity() connectivity {
	me := pl.peers.me
	if pl.peers.level < level.Witnesses || !me.member {
		return fullyLinked
	}
	inReach := pl.peers.inReach()
	if pl.linkedCore(inReach, pl.admissible(inReach)) != nil {
		return fullyLinked
	}
	isLeader := me.index == 0
	if isLeader && pl.peers.reachesFloor() {
		return throughLeader
	}
	return belowFloor
}

// needsServers reports whether the group needs the servers outside the view, because the members that
// this process knows to be fully linked are too few to serve.
func (pl *planner) needsServers() bool {
	if pl.peers.level < level.Witnesses || !pl.peers.me.member {
		return false
	}
	return pl.linkedCore(membersOf(pl.peers.inReach()), nil) == nil
}

// linkedCore returns enough of the peers and requesters for the floor, which all reach each other and
// include this process. It returns nil if it finds no such set.
func (pl *planner) linkedCore(peers []*peer, requests []joinRequest) []view.ID {
	return graphOf(peers, requests).fullyLinked(pl.peers.me.ID, pl.peers.floor())
}

// leaderIsStranded reports whether the leader has long reached too few members to order anything, and
// no view change has mended that.
func (pl *planner) leaderIsStranded() bool {
	if pl.brokenLinkTicks < 2*pl.peers.timeouts.BrokenLink {
		return false
	}
	leader := pl.peers.inView[0]
	reached := slices.DeleteFunc(membersOf(pl.peers.inView), leader.suspects)
	return len(reached) < pl.peers.config.View.Floor
}
