package vsync

import (
	"slices"

	"github.com/pilha-go/pilha/view"
)

// maxSearchSteps bounds the search for a fully linked set, which can take exponential time.
const maxSearchSteps = 1024

// A brokenLink is a pair of processes, at least one of which cannot reach the other.
type brokenLink [2]view.ID

// other returns the far end of a link, or zero if id is at neither.
func (link brokenLink) other(id view.ID) view.ID {
	switch id {
	case link[0]:
		return link[1]
	case link[1]:
		return link[0]
	}
	return 0
}

// A linkGraph is a set of processes, the oldest first, and the broken links among them. A set is
// fully linked if it has no broken link.
type linkGraph struct {
	processes []view.ID
	broken    []brokenLink
}

// graphOf puts together what the peers and the requesters have said of their links. Each broken link
// has its younger end first.
func graphOf(peers []*peer, requests []joinRequest) linkGraph {
	var g linkGraph
	for i, p := range peers {
		g.processes = append(g.processes, p.ID)
		for _, older := range peers[:i] {
			if p.hasBrokenLinkTo(older) {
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

// cutOffFrom returns the processes that have a broken link to id.
func (g linkGraph) cutOffFrom(id view.ID) (ids []view.ID) {
	for _, link := range g.broken {
		if other := link.other(id); other != 0 {
			ids = append(ids, other)
		}
	}
	return ids
}

// without returns a copy of the graph that lacks some processes, and their links.
func (g linkGraph) without(ids ...view.ID) linkGraph {
	dropped := func(id view.ID) bool { return slices.Contains(ids, id) }
	touchesDropped := func(link brokenLink) bool { return dropped(link[0]) || dropped(link[1]) }
	return linkGraph{
		processes: slices.DeleteFunc(slices.Clone(g.processes), dropped),
		broken:    slices.DeleteFunc(slices.Clone(g.broken), touchesDropped),
	}
}

// worstConnected returns the process with the most broken links, and of equals the youngest.
func (g linkGraph) worstConnected() (worst view.ID) {
	counts := map[view.ID]int{}
	for _, link := range g.broken {
		counts[link[0]]++
		counts[link[1]]++
	}
	for _, id := range g.processes {
		if counts[id] >= counts[worst] {
			worst = id
		}
	}
	return worst
}

// fullyLinked returns at least size processes that all reach each other, self among them, or nil.
func (g linkGraph) fullyLinked(self view.ID, size int) []view.ID {
	steps := 0
	var search func(linkGraph) []view.ID
	search = func(g linkGraph) []view.ID {
		steps++
		if len(g.processes) < size || steps > maxSearchSteps {
			return nil
		}
		if len(g.broken) == 0 {
			return g.processes
		}
		// A fully linked set lacks either the worst connected process, or all that it cannot reach.
		worst := g.worstConnected()
		if found := search(g.without(worst)); found != nil {
			return found
		}
		return search(g.without(g.cutOffFrom(worst)...))
	}
	return search(g.without(g.cutOffFrom(self)...))
}
