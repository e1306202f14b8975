package sim

import (
	"slices"
	"time"
)

// durable reports whether the group's processes have disks.
func (g *Group) durable() bool {
	return slices.ContainsFunc(g.all, func(m *Member) bool { return m.disk != nil })
}

// blackout crashes all processes at once.
func (s *storm) blackout(*Member) {
	s.steps["sim: power failed everywhere"]++
	for _, m := range s.Running() {
		s.crash(m)
	}
}

func (s *storm) stallDisk(m *Member) {
	m.disk.Stall(true)
	s.later(s.span()*time.Duration(1+s.rand.IntN(2)), func() { m.disk.Stall(false) })
}

func (s *storm) slowDisk(m *Member) {
	m.disk.Slow(s.span() / time.Duration(pick(s, []int{16, 16, 2})))
	s.later(2*s.span(), func() { m.disk.Slow(time.Millisecond) })
}

// canLoseADisk reports whether the group can lose any one disk: three voters or more,
// all of them members.
func (s *storm) canLoseADisk() bool {
	lacksVoters := func(m *Member) bool { return m.Status.Voters < 3 || len(m.Status.Absent) > 0 }
	return s.Settled() && !slices.ContainsFunc(s.Running(), lacksVoters)
}

func (s *storm) wipe(m *Member) {
	if !s.canLoseADisk() || s.forgetting {
		if !s.Reckless {
			return
		}
		s.disksLost = true
	}
	m.disk.Wipe()
	s.later(s.span(), func() { s.start(m.Command) })
}

// forget retires m. It stays down until the calm, which gives it an empty disk.
func (s *storm) forget(m *Member) {
	if s.canLoseADisk() && !s.forgetting {
		s.forgetting = true
		pick(s, s.Running()).askToForget(m.Name())
	}
}
