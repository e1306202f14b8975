package vsync

import (
	"slices"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/view"
)

// next returns the configuration that should follow this one, at the given feature level. Of the
// current view, it includes only processes that have flushed. The coordinator adds the cut.
func (pl *planner) next(flushed []*peer, nextLevel int) configuration {
	next := pl.emptySuccessor(nextLevel)
	candidates := pl.candidates(flushed)
	kept, admitted := pl.choose(candidates)
	if len(kept) < len(candidates) {
		pl.log.Warn("some members cannot reach each other; dropping as few as will do",
			"event", logevent.VsyncBrokenLinks)
	}
	pl.carryOver(&next, kept, flushed)

	for _, r := range admitted {
		next.View.Joiners = append(next.View.Joiners, r.From)
		next.Expect = max(next.Expect, r.Expect)
		if r.Unseeded {
			next.addUnseeded(r.From.Addr)
		}
	}
	pl.logSilentWitnesses()
	next.Witnesses = pl.nextWitnesses(&next)
	next.raiseFloor()
	return next
}

// nextForced is next for a FORCE. It returns the first configuration of a new group, which has only
// members of this one. A joiner must start again, because its snapshot may be ahead of the cut. The
// requests do not count, because they ask for the old group.
func (pl *planner) nextForced(flushed []*peer, nextLevel int, group view.GroupID) configuration {
	next := pl.emptySuccessor(nextLevel)
	next.fork(group, pl.peers.config.View.Number)
	pl.carryOver(&next, membersOf(pl.candidates(flushed)), flushed)
	next.raiseFloor()
	return next
}

// emptySuccessor returns a copy of the configuration with the next number, and nobody in its view.
func (pl *planner) emptySuccessor(nextLevel int) configuration {
	next := *pl.peers.config
	next.View.Number++
	next.View.Members = nil
	next.View.Joiners = nil
	if nextLevel > pl.peers.level {
		pl.log.Info("raising the group's feature level", "level", nextLevel)
		next.View.Settings = level.Mark(next.View.Settings, nextLevel)
	}
	return next
}

// candidates returns the processes that have flushed and may stay, so that one which is to go keeps no
// newcomer out. This process is always one, because choose looks for a set of processes that includes it.
func (pl *planner) candidates(flushed []*peer) []*peer {
	return filter(flushed, func(p *peer) bool {
		if p.witness {
			return false
		}
		return p == pl.peers.me || !pl.mustGo(p, flushed)
	})
}

// mustGo reports whether a process is leaving, or has been stuck for too long.
func (pl *planner) mustGo(p *peer, flushed []*peer) bool {
	if p.report.Leaving {
		return true
	}
	hasFlushed := func(other *peer) bool { return slices.Contains(flushed, other) }
	return pl.isStuckTooLong(p) && pl.canDoWithoutStuck(hasFlushed)
}

// choose picks the next view's processes from the candidates and the requests.
func (pl *planner) choose(candidates []*peer) (kept []*peer, admitted []joinRequest) {
	requests := pl.admissible(candidates)
	kept = pl.withoutBrokenLinks(candidates, requests)
	for _, r := range requests {
		isUnreached := func(p *peer) bool { return !r.reaches(p.Addr) }
		if !slices.ContainsFunc(kept, isUnreached) {
			admitted = append(admitted, r)
		}
	}
	return kept, admitted
}

// withoutBrokenLinks returns the candidates that stay. Broken links cost a process its place only once
// they have lasted, or if the members are too few in any case. Even then, a process is dropped only
// for the sake of a view that can serve.
func (pl *planner) withoutBrokenLinks(candidates []*peer, requests []joinRequest) []*peer {
	members := membersOf(candidates)
	hasLasted := pl.brokenLinkTicks >= pl.peers.timeouts.BrokenLink
	tooFew := len(members) < pl.peers.config.View.Floor
	if !hasLasted && !tooFew {
		return candidates
	}
	core := pl.linkedCore(members, nil)
	if core == nil {
		core = pl.linkedCore(candidates, requests)
	}
	if core == nil {
		return candidates
	}
	return growCore(core, candidates, requests)
}

// growCore returns the candidates that are in a fully linked core, and as many of the others as can be
// added with no broken link. The oldest comes first.
func growCore(core []view.ID, candidates []*peer, requests []joinRequest) []*peer {
	kept := filter(candidates, func(p *peer) bool { return slices.Contains(core, p.ID) })
	coreRequests := filter(requests, func(r joinRequest) bool { return slices.Contains(core, r.From.ID) })
	for _, p := range candidates {
		if slices.Contains(kept, p) || slices.ContainsFunc(kept, p.hasBrokenLinkTo) {
			continue
		}
		cannotReach := func(r joinRequest) bool { return !r.reaches(p.Addr) }
		if !slices.ContainsFunc(coreRequests, cannotReach) {
			kept = append(kept, p)
		}
	}
	slices.SortFunc(kept, func(a, b *peer) int { return a.index - b.index })
	return kept
}

// carryOver puts the kept processes in the next view, unless they must go. A joiner that has caught
// up becomes a member.
func (pl *planner) carryOver(next *configuration, kept, flushed []*peer) {
	for _, p := range kept {
		if pl.mustGo(p, flushed) {
			continue
		}
		if p.member || p.report.CaughtUp {
			next.View.Members = append(next.View.Members, p.Member)
		} else {
			next.View.Joiners = append(next.View.Joiners, p.Member)
		}
	}
	if len(next.View.Members) == 0 {
		// A view needs a member, so the coordinator is the last to leave.
		next.View.Members = []view.Member{pl.peers.me.Member}
	}
}

// nextWitnesses returns the witnesses of the next view, the latest to have been a member first. They
// are the present voters that will not be members and may come back, as far as Expect has room.
func (pl *planner) nextWitnesses(next *configuration) []view.Member {
	if next.level() < level.Witnesses {
		return nil
	}
	members := next.View.Members
	candidates := filter(pl.peers.voters, func(p *peer) bool {
		isMember := slices.ContainsFunc(members, func(m view.Member) bool { return m.Name == p.Name })
		return !isMember && !p.report.Leaving && !pl.peers.isGone(p)
	})
	room := max(next.Expect-len(members), 0)
	candidates = candidates[:min(len(candidates), room)]

	// The other voters must stay a quorum without the silent witnesses, so the silent ones may be at
	// most half. This matters when members leave.
	silentAllowed := len(members) + len(filter(candidates, (*peer).trusted))
	var witnesses []view.Member
	for _, p := range candidates {
		if p.suspected() {
			if silentAllowed == 0 {
				continue
			}
			silentAllowed--
		}
		witnesses = append(witnesses, p.Member)
	}
	return witnesses
}

func (pl *planner) logSilentWitnesses() {
	for _, w := range pl.peers.witnesses {
		if pl.peers.isGone(w) && !w.stopped {
			pl.log.Info("an excluded server has been silent for too long to keep its vote",
				"server", w.Name, "event", logevent.VsyncWitnessExpired)
		}
	}
}
