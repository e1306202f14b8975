package vsync

import (
	"slices"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/view"
)

// An outlook is what kind of view a member could make as the coordinator. Lower is better.
type outlook int

const (
	// fullyLinked: enough processes for the floor reach the member and each other.
	fullyLinked outlook = iota
	// throughLeader: it is the leader and reaches enough members, but they do not reach each other.
	throughLeader
	// belowFloor: no view of its making would serve.
	belowFloor
)

// outlook returns this process's own. Below the level of witnesses the coordinator goes by age
// alone, as the first release expects.
func (e *epoch) outlook() outlook {
	trusted := e.trusted()
	switch {
	case e.level < level.Witnesses || !e.me.member:
		return fullyLinked
	case e.linkedWithMe(trusted, e.admissible(trusted)) != nil:
		return fullyLinked
	case e.me.index == 0 && e.reachesFloor():
		return throughLeader
	}
	return belowFloor
}

// reachesFloor reports whether this process reaches enough members for the view to serve.
func (e *epoch) reachesFloor() bool { return len(membersOf(e.trusted())) >= max(e.View.Floor, 1) }

// isShort reports whether the members that this process knows to be fully linked are too few to
// serve, so that the group needs the servers outside it.
func (e *epoch) isShort() bool {
	return e.level >= level.Witnesses && e.me.member && e.linkedWithMe(membersOf(e.trusted()), nil) == nil
}

func membersOf(peers []*peer) []*peer {
	return slices.DeleteFunc(slices.Clone(peers), func(p *peer) bool { return !p.member })
}

// admissible returns the requests whose names and addresses none of the peers has.
func (e *epoch) admissible(peers []*peer) []request {
	return slices.DeleteFunc(slices.Clone(e.requests), func(r request) bool {
		return slices.ContainsFunc(peers, func(p *peer) bool { return r.clashes(p.Member) })
	})
}

// linkedWithMe returns enough of the peers and requesters for the floor, which all reach each other
// and include this process; or nil.
func (e *epoch) linkedWithMe(peers []*peer, requests []request) []view.ID {
	return graphOf(peers, requests).fullyLinked(e.me.ID, max(e.View.Floor, 1))
}

// graphOf puts together what the peers and requesters have said of their links.
func graphOf(peers []*peer, requests []request) (g linkGraph) {
	for i, p := range peers {
		g.processes = append(g.processes, p.ID)
		for _, older := range peers[:i] {
			if p.suspects(older) || older.suspects(p) {
				g.broken = append(g.broken, brokenLink{p.ID, older.ID})
			}
		}
	}
	for i, r := range requests {
		g.processes = append(g.processes, r.From.ID)
		for _, p := range peers {
			if !r.reaches(p.Addr) {
				g.broken = append(g.broken, brokenLink{r.From.ID, p.ID})
			}
		}
		for _, earlier := range requests[:i] {
			if !r.reaches(earlier.From.Addr) || !earlier.reaches(r.From.Addr) {
				g.broken = append(g.broken, brokenLink{r.From.ID, earlier.From.ID})
			}
		}
	}
	return g
}

// A choice is who is to be in the next view.
type choice struct {
	kept     []*peer
	admitted []request
}

// choose picks the next view's processes from the candidates and the requests. Broken links cost
// a process its place only once they have lasted, or if the members are too few in any case; and
// only for the sake of a view that can serve.
func (e *epoch) choose(candidates []*peer) choice {
	requests := e.admissible(candidates)
	members := membersOf(candidates)
	kept := candidates
	if e.brokenLinkTicks >= e.timeouts.BrokenLink || len(members) < e.View.Floor {
		core := e.linkedWithMe(members, nil)
		if core == nil {
			core = e.linkedWithMe(candidates, requests)
		}
		if core != nil {
			kept = around(core, candidates, requests)
		}
	}
	return choice{kept, reachingAll(kept, requests)}
}

// around returns the candidates that are in a fully linked core, and as many of the others as can
// be added with no broken link.
func around(core []view.ID, candidates []*peer, requests []request) []*peer {
	kept := slices.DeleteFunc(slices.Clone(candidates), func(p *peer) bool { return !slices.Contains(core, p.ID) })
	for _, p := range candidates {
		if !slices.Contains(kept, p) && brokenLinks(p, kept) == 0 && reachedByAll(p, requests, core) {
			kept = append(kept, p)
		}
	}
	slices.SortFunc(kept, func(a, b *peer) int { return a.index - b.index })
	return kept
}

// reachingAll returns the requests of those who reach all the peers.
func reachingAll(peers []*peer, requests []request) []request {
	return slices.DeleteFunc(requests, func(r request) bool {
		return slices.ContainsFunc(peers, func(p *peer) bool { return !r.reaches(p.Addr) })
	})
}

// reachedByAll reports whether p is reached by all requesters that are among those given.
func reachedByAll(p *peer, requests []request, among []view.ID) bool {
	return !slices.ContainsFunc(requests, func(r request) bool {
		return slices.Contains(among, r.From.ID) && !r.reaches(p.Addr)
	})
}
