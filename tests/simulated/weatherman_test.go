package simulated

import (
	"time"

	"github.com/pilha-go/pilha/layers/sim"
)

// A weatherman makes the faults of a storm on a group without views.
type weatherman struct {
	world     *sim.Sim
	calm      bool
	disturbed int // network faults and pauses in force
}

func (w *weatherman) repeat(atMost time.Duration, fn func()) {
	w.world.After(w.world.Between(0, atMost), func() {
		if !w.calm {
			fn()
			w.repeat(atMost, fn)
		}
	})
}

// during has a disturbance last for a while.
func (w *weatherman) during(begin, end func()) {
	s := w.world
	begin()
	w.disturbed++
	s.After(s.Between(0, []time.Duration{time.Second, 3 * time.Second, 8 * time.Second}[s.Rand().IntN(3)]), func() {
		end()
		w.disturbed--
	})
}

// slow troubles a link so little that nobody is taken for lost.
func (w *weatherman) slow(a, b string) {
	if s := w.world; s.Rand().IntN(2) == 0 {
		s.Reset(a, b)
	} else {
		w.during(func() { s.Delay(a, b, s.Between(0, 100*time.Millisecond)) }, func() { s.Delay(a, b, 0) })
	}
}

// disturb troubles a process, its link to another, or all.
func (w *weatherman) disturb(n *sim.Node, other string, all []string) {
	switch s, name := w.world, n.Name(); s.Rand().IntN(8) {
	case 0, 1:
		w.slow(name, other)
	case 2:
		w.during(n.Pause, n.Resume)
	case 3:
		w.during(func() { s.Cut(name, other) }, func() { s.Mend(name, other) })
	case 4:
		w.during(func() {
			s.Throttle(name, other, 64<<10)
			s.Delay(name, other, 150*time.Millisecond)
			s.Lose(name, other, 0.05)
		}, s.Heal)
	default:
		var sides [2][]string
		size := 1 + s.Rand().IntN(len(all)-1)
		for at, i := range s.Rand().Perm(len(all)) {
			sides[min(at/size, 1)] = append(sides[min(at/size, 1)], all[i])
		}
		w.during(func() { s.Partition(sides[0], sides[1]) }, s.Heal)
	}
}
