package partition

import (
	"slices"

	"github.com/pilha-go/pilha/internal/shard"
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
	if l.self.leaving && !l.left && l.mayLeave() {
		if l.left = true; l.keys > 0 && len(l.reach.Absent) > 0 {
			l.port.Log().Warn("stopping with keys that no server in reach will take over", "keys", l.keys)
		}
		stack.Down(l.port, stack.Shutdown{})
	}
}

// mayLeave reports whether this server has handed all over, or has nobody to hand it to.
func (l *layer) mayLeave() bool {
	if l.held == 0 {
		return true
	}
	mayReturn := l.reach.Pending || len(l.reach.Absent) > 0
	return !slices.ContainsFunc(l.others, func(s *server) bool { return !s.leaving }) && (!mayReturn || l.keys == 0 || l.leavingFor >= lingerTicks)
}

// robust reports whether every partition has its ready holders, or all that it is going to
// get. A server that says it is serving may be the sign for another to be stopped.
func (l *layer) robust() bool {
	for i := range l.parts {
		p := &l.parts[i]
		ready, coming := 0, l.steadyFor < l.patience
		for _, h := range p.holders {
			if h.state == shard.Ready {
				ready++
			} else if h.state.Writable() {
				coming = true
			}
		}
		if ready < len(p.targets) && coming {
			return false
		}
	}
	return true
}

func (l *layer) rebalance() {
	placement := shard.Placement{Reach: l.reach, Redundancy: l.redundancy}
	if l.reshuffle {
		l.steadyFor = 0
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
	if l.unready == 0 && !l.serving && l.robust() {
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
	if l.self == nil {
		return
	}
	if l.self.leaving {
		l.leavingFor++
	}
	if l.self.leaving || !l.serving {
		l.reviewer.Schedule()
	}
	if !l.settled() {
		return
	}
	l.steadyFor++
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
