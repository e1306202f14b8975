package freshness

import (
	"cmp"
	"slices"
	"sort"
	"time"

	"github.com/pilha-go/pilha/layers"
)

// A need is a bound on some keys, against the updates up to a serial, at a time.
type need struct {
	keys   []uint64
	within layers.Staleness
	upTo   uint64
	at     time.Duration
}

// A planner finds the refresh graph of a need. It changes only the ledger's marks.
type planner struct {
	*ledger
	need
	updates []*update
}

// plan returns the updates that must be applied, in an order in which they may be.
func (g *ledger) plan(n need) []*update {
	g.plans++
	p := planner{ledger: g, need: n}
	p.meetEach()
	if limit := n.within.Elements; limit != nil {
		p.meetElements(*limit)
		p.meetEach()
	}
	slices.SortFunc(p.updates, func(a, b *update) int { return cmp.Compare(a.serial, b.serial) })
	return p.updates
}

func (p *planner) chain(key uint64) *chain {
	c := p.chains[key]
	if c != nil && c.planned != p.plans {
		c.planned, c.taken = p.plans, 0
	}
	return c
}

// left returns the changes of a key that count, and are not in the plan.
func (p *planner) left(key uint64) []change {
	c := p.chain(key)
	if c == nil {
		return nil
	}
	rest := c.changes[c.taken:]
	return rest[:sort.Search(len(rest), func(i int) bool { return rest[i].serial > p.upTo })]
}

// take adds an update and its predecessors.
func (p *planner) take(u *update) {
	next := len(p.updates)
	u.planned, p.updates = p.plans, append(p.updates, u)
	for ; next < len(p.updates); next++ {
		u := p.updates[next]
		for _, t := range u.touches {
			for c := p.chain(t.Key); c.taken < len(c.changes) && c.changes[c.taken].serial <= u.serial; c.taken++ {
				if earlier := c.changes[c.taken].update; earlier.planned != p.plans {
					earlier.planned, p.updates = p.plans, append(p.updates, earlier)
				}
			}
		}
	}
}

// meetEach goes round until nothing is added: the predecessors that one key brings along may
// take another's number further from the master's.
func (p *planner) meetEach() {
	for before := -1; before != len(p.updates); {
		before = len(p.updates)
		for _, key := range p.keys {
			for left := p.left(key); len(left) > 0 && p.exceeds(left); left = p.left(key) {
				p.take(left[0].update)
			}
		}
	}
}

func (p *planner) exceeds(left []change) bool {
	w, here, master := &p.within, left[0].before, left[len(left)-1].after
	return w.Versions != nil && len(left) > *w.Versions ||
		w.Age != nil && p.at-left[0].born > *w.Age ||
		w.Delta != nil && uint64(max(here, master))-uint64(min(here, master)) > *w.Delta
}

func (p *planner) meetElements(limit int) {
	stale := slices.Compact(slices.Sorted(slices.Values(p.keys)))
	stale = slices.DeleteFunc(stale, func(key uint64) bool { return len(p.left(key)) == 0 })
	slices.SortStableFunc(stale, func(a, b uint64) int { return len(p.left(a)) - len(p.left(b)) })
	for _, key := range stale[:max(0, len(stale)-limit)] {
		if left := p.left(key); len(left) > 0 {
			p.take(left[len(left)-1].update)
		}
	}
}
