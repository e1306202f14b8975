package partition

import (
	"slices"

	"github.com/pilha-go/pilha/shard"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// settled reports whether every peer in reach has said what it holds. Until then, this
// server would take a partition for lost whose holder is about to speak.
func (l *layer) settled() bool {
	return !l.reach.Pending && !slices.ContainsFunc(l.others, func(s *server) bool { return !s.told })
}

// review acts on all that has changed.
func (l *layer) review() {
	if l.settled() {
		l.rebalance()
	}
	stays := func(s *server) bool { return !s.leaving }
	if l.self.leaving && !l.left && (l.held == 0 || !slices.ContainsFunc(l.others, stays)) {
		l.left = true
		stack.Down(l.port, stack.Shutdown{})
	}
}

func (l *layer) rebalance() {
	placement := shard.Placement{Reach: l.reach, Redundancy: l.redundancy}
	if l.reshuffle {
		l.aim()
	}
	var states []byte
	for _, i := range l.dirty {
		p := &l.parts[i]
		if l.step(p); p.announce {
			states = p.appendState(states)
		}
		if p.changed {
			placement.Changed = append(placement.Changed, p.public())
		}
	}
	// The peers and the other layers learn of a state before any copy that relies on it.
	for _, s := range l.others {
		if len(states) > 0 {
			l.sendStates(s.ID, states)
		}
	}
	if l.reshuffle || len(placement.Changed) > 0 {
		stack.Down(l.port, placement)
		stack.Up(l.port, placement)
	}
	for _, i := range l.dirty {
		p := &l.parts[i]
		l.launch(p)
		p.dirty, p.changed, p.announce = false, false, false
	}
	for _, c := range l.asks {
		stack.Down(l.port, c)
	}
	l.dirty, l.asks, l.reshuffle = l.dirty[:0], nil, false
	if l.unready == 0 && !l.serving {
		l.serving = true
		stack.Down(l.port, view.CaughtUp{})
	}
}

// aim finds the targets of each partition.
func (l *layer) aim() {
	staying := slices.DeleteFunc(append(slices.Clone(l.others), l.self), func(s *server) bool { return s.leaving })
	fresh := slices.DeleteFunc(slices.Clone(staying), func(s *server) bool { return s.ranked })
	var best []*server
	for i := range l.parts {
		p, candidates := &l.parts[i], fresh
		if best = append(best[:0], p.targets...); slices.ContainsFunc(best, func(s *server) bool { return s.leaving || s.lost }) {
			best, candidates = best[:0], staying
		}
		for _, s := range candidates {
			if len(best) < l.redundancy || p.rank(s, best[len(best)-1]) < 0 {
				at, _ := slices.BinarySearchFunc(best, s, p.rank)
				best = slices.Insert(best, at, s)
				best = best[:min(len(best), l.redundancy)]
			}
		}
		if !slices.Equal(best, p.targets) {
			p.targets = slices.Clone(best)
			l.touch(p)
		}
	}
	for _, s := range fresh {
		s.ranked = true
	}
}

func (l *layer) onTick() {
	if !l.settled() {
		return
	}
	for i := range l.parts {
		p := &l.parts[i]
		if p.orphaned > 0 {
			p.orphaned--
			p.changed = true
			l.touch(p)
		}
		if p.master == nil {
			p.unheld++
			l.touch(p)
		}
		for _, transfers := range [...][]transfer{p.debts, p.gifts} {
			for i := range transfers {
				if transfers[i].failed {
					transfers[i].failed = false
					l.touch(p)
				}
			}
		}
	}
}
