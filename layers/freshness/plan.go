package freshness

import (
	"cmp"
	"slices"
	"sort"
	"time"

	"github.com/pilha-go/pilha/layers"
)

// A need says how fresh some keys must be.
type need struct {
	keys   []uint64
	within layers.Staleness
	upTo   uint64        // updates with a later serial do not count
	at     time.Duration // ages are measured at this time
}

// A planner finds the updates that a need calls for, which Refresco names the refresh graph. It
// changes nothing in the graph but the fields planned and taken.
type planner struct {
	graph   *graph
	need    need
	number  uint64
	updates []*update // those taken so far
}

// plan returns the updates that must be applied to meet a need, in an order in which they may be.
func (g *graph) plan(n need) []*update {
	g.plans++
	p := planner{graph: g, need: n, number: g.plans}
	p.meetKeyBounds()
	if limit := n.within.Elements; limit != nil {
		p.meetElements(*limit)
		p.meetKeyBounds()
	}
	slices.SortFunc(p.updates, func(a, b *update) int { return cmp.Compare(a.serial, b.serial) })
	return p.updates
}

// chain returns the chain of a key, or nil. It clears what an earlier plan has left there.
func (p *planner) chain(key uint64) *chain {
	c := p.graph.chains[key]
	if c != nil && c.planned != p.number {
		c.planned = p.number
		c.taken = 0
	}
	return c
}

// left returns the changes of a key that count for the need, and are not in the plan.
func (p *planner) left(key uint64) []change {
	c := p.chain(key)
	if c == nil {
		return nil
	}
	rest := c.changes[c.taken:]
	counted := sort.Search(len(rest), func(i int) bool { return rest[i].serial > p.need.upTo })
	return rest[:counted]
}

// take adds an update to the plan, with its predecessors and theirs.
func (p *planner) take(u *update) {
	first := len(p.updates)
	p.add(u)
	for i := first; i < len(p.updates); i++ { // the list grows as it is walked
		p.addPredecessors(p.updates[i])
	}
}

func (p *planner) add(u *update) {
	u.planned = p.number
	p.updates = append(p.updates, u)
}

// addPredecessors takes each chain of an update, up to the update itself.
func (p *planner) addPredecessors(u *update) {
	for _, t := range u.touches {
		c := p.chain(t.Key)
		for c.taken < len(c.changes) && c.changes[c.taken].serial <= u.serial {
			earlier := c.changes[c.taken].update
			c.taken++
			if earlier.planned != p.number {
				p.add(earlier)
			}
		}
	}
}

// meetKeyBounds takes the oldest changes of each key until the key is within its bounds. It repeats
// that until a round adds nothing, because the predecessors that one key brings along may move
// another key's value further from the master's.
func (p *planner) meetKeyBounds() {
	for {
		before := len(p.updates)
		for _, key := range p.need.keys {
			for left := p.left(key); p.tooStale(left); left = p.left(key) {
				p.take(left[0].update)
			}
		}
		if len(p.updates) == before {
			return
		}
	}
}

// tooStale reports whether a key that lacks these changes exceeds a bound on versions, age or value.
func (p *planner) tooStale(left []change) bool {
	if len(left) == 0 {
		return false
	}
	bound := &p.need.within
	if bound.Versions != nil && len(left) > *bound.Versions {
		return true
	}
	if bound.Age != nil && p.need.at-left[0].sentAt > *bound.Age {
		return true
	}
	here := left[0].before
	atMaster := left[len(left)-1].after
	return bound.Delta != nil && distance(here, atMaster) > *bound.Delta
}

// distance returns the absolute difference of two values, which may not fit an int64.
func distance(a, b int64) uint64 { return uint64(max(a, b)) - uint64(min(a, b)) }

// meetElements leaves at most limit keys stale. It refreshes those with the fewest changes.
func (p *planner) meetElements(limit int) {
	stale := slices.Compact(slices.Sorted(slices.Values(p.need.keys)))
	stale = slices.DeleteFunc(stale, func(key uint64) bool { return len(p.left(key)) == 0 })
	slices.SortStableFunc(stale, func(a, b uint64) int { return len(p.left(a)) - len(p.left(b)) })
	excess := max(0, len(stale)-limit)
	for _, key := range stale[:excess] {
		if left := p.left(key); len(left) > 0 {
			p.take(left[len(left)-1].update)
		}
	}
}
