package sim

import (
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/level"
)

// The faults of this file leave processes running and linked, but slow or unsteady.

// throttle limits the rate of the links from m, or to it: one, or all.
func (s *storm) throttle(m *Member) {
	rate := 128 << 10 << s.rand.IntN(6) // 128 KiB to 4 MiB a second
	d := 2 * s.span()
	inbound := s.coin()
	all := s.coin()
	only := s.other(m)
	for _, c := range s.Commands {
		from, to := m.Name(), c.Name
		if inbound {
			from, to = to, from
		}
		if from != to && (all || c.Name == only) {
			s.Throttle(from, to, rate)
			s.later(d, func() { s.Throttle(from, to, 0) })
		}
	}
}

// wideArea gives all links the delay and the loss of those between regions.
func (s *storm) wideArea(*Member) {
	set := func(delay time.Duration, loss float64) {
		for _, a := range s.Commands {
			for _, b := range s.Commands {
				if a.Name != b.Name {
					s.Delay(a.Name, b.Name, delay)
					s.Lose(a.Name, b.Name, loss)
				}
			}
		}
	}
	set(s.Between(10*time.Millisecond, 150*time.Millisecond), pick(s, []float64{0, 0.001, 0.02}))
	s.later(2*s.span(), func() { set(0, 0) })
}

// pauseOften pauses m again and again, each time for about as long as it takes to be excluded.
func (s *storm) pauseOften(m *Member) {
	var at time.Duration
	for range 2 + s.rand.IntN(5) {
		s.later(at, m.Pause)
		at += s.Between(800*time.Millisecond, 2500*time.Millisecond)
		s.later(at, m.Resume)
		at += s.Between(0, 1500*time.Millisecond)
	}
}

// move restarts m at another address. Without seeds it would never find its group again.
func (s *storm) move(m *Member) {
	if len(m.Command.Seeds) > 0 && s.canLose(m) {
		m.Crash()
		s.Move(m.Name())
		s.steps["sim: a server changed its address"]++
		s.later(s.span(), func() { s.start(m.Command) })
	}
}

// changeRelease upgrades m or, while another process still holds the level down, takes it back.
func (s *storm) changeRelease(m *Member) {
	older := func(o *Member) bool { return o.level < level.Latest && o.View.IsMember(o.ID) && !o.leaving }
	switch {
	case !s.canLose(m):
		return
	case m.level < level.Latest:
		s.MaxLevel(m.Name(), 0)
	case slices.ContainsFunc(s.Running(), older):
		s.steps["sim: a server went back to the earlier release"]++
		s.MaxLevel(m.Name(), level.Latest-1)
	default:
		return
	}
	stop := pick(s, []func(*Member){s.leave, s.crash})
	stop(m)
}
