package vsync

import (
	"slices"

	"github.com/pilha-go/pilha/view"
)

// maxSearchSteps bounds the search for a fully linked set, which can take exponential time.
const maxSearchSteps = 1024

// A brokenLink is two processes, of which one at least cannot reach the other.
type brokenLink [2]view.ID

// other returns the far end of a link, or zero if id is at neither.
func (k brokenLink) other(id view.ID) view.ID {
	switch id {
	case k[0]:
		return k[1]
	case k[1]:
		return k[0]
	}
	return 0
}

// A linkGraph is processes, the oldest first, and the broken links among them.
type linkGraph struct {
	processes []view.ID
	broken    []brokenLink
}

// cutOffFrom returns those that have a broken link to id.
func (g linkGraph) cutOffFrom(id view.ID) (ids []view.ID) {
	for _, k := range g.broken {
		if other := k.other(id); other != 0 {
			ids = append(ids, other)
		}
	}
	return ids
}

func (g linkGraph) without(ids ...view.ID) linkGraph {
	dropped := func(id view.ID) bool { return slices.Contains(ids, id) }
	touchesDropped := func(k brokenLink) bool { return dropped(k[0]) || dropped(k[1]) }
	return linkGraph{
		processes: slices.DeleteFunc(slices.Clone(g.processes), dropped),
		broken:    slices.DeleteFunc(slices.Clone(g.broken), touchesDropped),
	}
}

// worstConnected returns the process with the most broken links, and of equals the youngest.
func (g linkGraph) worstConnected() (worst view.ID) {
	counts := map[view.ID]int{}
	for _, k := range g.broken {
		counts[k[0]]++
		counts[k[1]]++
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
		// Either the worst goes, or all that it cannot reach do.
		worst := g.worstConnected()
		if found := search(g.without(worst)); found != nil {
			return found
		}
		return search(g.without(g.cutOffFrom(worst)...))
	}
	return search(g.without(g.cutOffFrom(self)...))
}
