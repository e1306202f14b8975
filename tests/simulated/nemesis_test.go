package simulated

import (
	"math/rand/v2"
	"time"

	"github.com/pilha-go/pilha/layers/sim"
)

// A nemesis injects the faults of a storm into a group without views.
type nemesis struct {
	sim          *sim.Sim
	calm         bool // the storm is over
	activeFaults int  // network faults and pauses that have not ended yet
}

// pick returns one of the choices at random.
func pick[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

// repeat runs fn at random intervals, until the storm is over.
func (n *nemesis) repeat(maxInterval time.Duration, fn func()) {
	n.sim.After(n.sim.Between(0, maxInterval), func() {
		if !n.calm {
			fn()
			n.repeat(maxInterval, fn)
		}
	})
}

// temporarily begins a fault, and ends it after a random time.
func (n *nemesis) temporarily(begin, end func()) {
	s := n.sim
	begin()
	n.activeFaults++
	longest := pick(s.Rand(), time.Second, 3*time.Second, 8*time.Second)
	s.After(s.Between(0, longest), func() {
		end()
		n.activeFaults--
	})
}

// mildFault resets or delays a link, which is too little for anybody to be suspected.
func (n *nemesis) mildFault(from, to string) {
	s := n.sim
	if s.Rand().IntN(2) == 0 {
		s.Reset(from, to)
		return
	}
	delay := s.Between(0, 100*time.Millisecond)
	n.temporarily(func() { s.Delay(from, to, delay) }, func() { s.Delay(from, to, 0) })
}

// anyFault pauses a process, harms its link to another, or partitions all the processes.
func (n *nemesis) anyFault(node *sim.Node, other string, all []string) {
	s := n.sim
	name := node.Name()
	switch s.Rand().IntN(8) {
	case 0, 1:
		n.mildFault(name, other)
	case 2:
		n.temporarily(node.Pause, node.Resume)
	case 3:
		n.temporarily(func() { s.Cut(name, other) }, func() { s.Mend(name, other) })
	case 4:
		n.temporarily(func() {
			s.Throttle(name, other, 64<<10)
			s.Delay(name, other, 150*time.Millisecond)
			s.Lose(name, other, 0.05)
		}, s.Heal)
	default:
		size := 1 + s.Rand().IntN(len(all)-1)
		var shuffled []string
		for _, i := range s.Rand().Perm(len(all)) {
			shuffled = append(shuffled, all[i])
		}
		n.temporarily(func() { s.Partition(shuffled[:size], shuffled[size:]) }, s.Heal)
	}
}
