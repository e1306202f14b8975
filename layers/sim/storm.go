package sim

import (
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/level"
)

// A Storm is a random schedule of faults.
type Storm struct {
	// Commands are the processes that may run. The storm stops and starts them.
	Commands []Command
	Duration time.Duration
	// Reckless lets crashes, or where there are disks the loss of those, destroy
	// the group's quorum. Otherwise the storm tries to spare it.
	Reckless bool
	// OnFault, if set, is called a few milliseconds before each fault that is
	// not aimed and with each that is, so that a test can have messages in flight.
	OnFault func()
}

type storm struct {
	*Group
	Storm
	over       bool
	forgetting bool            // it has asked the group to forget a server, which it does only once
	enabled    []func(*Member) // this run's kinds of fault
	aimOdds    int             // about one logged step in so many draws a fault
	aimsLeft   int             // how many more steps may draw one
}

// Storm runs the schedule, which ends at the first violation. Each run draws
// its own mix of faults, some at random times and some right after a step that
// a layer logs, so that they hit view changes and state transfers halfway.
// If [Sim.MaxLevel] has been used, it also upgrades processes and takes them back.
// A process that is refused without cause violates [Progress].
// Faults may outlast it; [Group.Calm] ends them.
func (g *Group) Storm(plan Storm) {
	s := &storm{Group: g, Storm: plan}
	s.aimOdds = 3 << g.rand.IntN(4)
	s.aimsLeft = g.rand.IntN(16)
	faults := []func(*Member){
		s.crash, s.leave, s.pause, s.partition, s.cutOneWay, s.cutPair,
		s.stallInTurn, s.reset, s.delay, s.falseAlarm, s.drift,
		s.throttle, s.wideArea, s.pauseOften, s.move,
	}
	if g.durable() {
		faults = append(faults, s.blackout, s.stallDisk, s.slowDisk, s.wipe, s.forget)
	}
	for _, fault := range faults {
		if g.rand.IntN(3) > 0 {
			s.enabled = append(s.enabled, fault)
		}
	}
	s.enabled = append(s.enabled, s.join)
	if slices.ContainsFunc(g.hosts, func(h *host) bool { return h.level < level.Latest }) {
		// It is listed three times, to be drawn three times as often.
		s.enabled = append(s.enabled, s.changeRelease, s.changeRelease, s.changeRelease)
	}
	for _, c := range plan.Commands {
		g.host(c.Name).planned = true
	}
	g.aim = s.aimAt
	g.refusalsNeedCause = true
	s.next(200 * time.Millisecond << g.rand.IntN(4))
	g.RunUntil(plan.Duration, func() bool { return g.violation != nil })
	s.over = true
	g.aim = nil
	g.refusalsNeedCause = false
}

// later is After, for as long as the storm lasts.
func (s *storm) later(d time.Duration, fn func()) {
	s.After(d, func() {
		if !s.over && fn != nil {
			fn()
		}
	})
}

// span returns a duration from a millisecond to eight seconds, with short ones,
// and those near the layers' timeouts, both likely.
func (s *storm) span() time.Duration {
	if s.coin() {
		return s.Between(500*time.Millisecond, 8*time.Second)
	}
	return s.Between(0, time.Millisecond<<s.rand.IntN(11))
}

// coin draws true or false, with even odds.
func (s *storm) coin() bool { return s.rand.IntN(2) == 0 }

func pick[T any](s *storm, from []T) T { return from[s.rand.IntN(len(from))] }

// next schedules the next random fault, which then schedules another. Gap is the mean time between
// two.
func (s *storm) next(gap time.Duration) {
	wait := s.Between(0, 2*gap)
	s.later(wait-2*time.Millisecond, s.OnFault)
	s.later(wait, func() {
		if running := s.Running(); len(running) == 0 {
			s.join(nil)
		} else {
			fault := pick(s, s.enabled)
			fault(s.victim(running))
		}
		s.next(gap)
	})
}

// victim picks a running process, with a bias towards leaders.
func (s *storm) victim(running []*Member) *Member {
	m := pick(s, running)
	if leader := s.Member(m.View.Leader().Name); leader != nil && leader.Up() && s.rand.IntN(3) == 0 {
		return leader
	}
	return m
}

// aimAt may schedule a fault for a process that has just logged a step.
func (s *storm) aimAt(n *Node, step loggedStep) {
	if s.aimsLeft == 0 {
		return
	}
	// The more often a step has been taken, the less it draws, so that rare ones are hit too.
	odds := 1 + s.aimOdds*min(s.steps[step.text], 32)/12
	if s.rand.IntN(odds) > 0 {
		return
	}
	s.aimsLeft--
	s.later(0, s.OnFault)
	maxDelay := time.Duration(s.rand.IntN(2)) * time.Millisecond
	s.later(s.Between(0, maxDelay), func() {
		m := s.Member(n.Name())
		if m.Node != n || !m.Up() {
			return
		}
		if s.coin() {
			fault := pick(s, s.enabled)
			fault(m)
		} else {
			s.crash(m)
		}
		if !m.Up() {
			s.countStep("crash at ", step)
		}
	})
}

// other picks a name that is not m's. After four misses it returns m's own.
func (s *storm) other(m *Member) string {
	for range 4 {
		if name := pick(s, s.Commands).Name; name != m.Name() {
			return name
		}
	}
	return m.Name()
}

func (s *storm) start(c Command) {
	if m := s.Member(c.Name); m == nil || !m.Up() {
		s.Start(c)
	}
}

func (s *storm) join(*Member) { s.start(pick(s, s.Commands)) }

// canLose reports whether the storm may stop m. Unless it is reckless or m has a disk, each view
// that anyone is in must keep a quorum without m, or else its group must have promised to go on
// without FORCE.
func (s *storm) canLose(m *Member) bool {
	if s.Reckless || m.disk != nil {
		return true
	}
	needs := func(o *Member) bool {
		votes := o.View.IsMember(m.ID) || len(o.witnesses) > 0
		lacksQuorum := o.View.Number != 0 && votes && !o.hasQuorum(m)
		return lacksQuorum && !s.majorityKeptMemory(o.View.Group, s.Commands, m)
	}
	return !slices.ContainsFunc(s.Running(), needs)
}

func (s *storm) crash(m *Member) {
	if s.canLose(m) {
		m.Crash()
		s.later(s.span(), func() { s.start(m.Command) })
	}
}

func (s *storm) leave(m *Member) {
	if s.canLose(m) {
		m.Leave()
		s.later(s.span(), func() { s.start(m.Command) })
	}
}

func (s *storm) pause(m *Member) {
	m.Pause()
	s.later(s.span(), m.Resume)
}

func (s *storm) cut(from, to string, d time.Duration) {
	if from != to {
		s.Cut(from, to)
		s.later(d, func() { s.Mend(from, to) })
	}
}

// partition puts m on one side, with each other process by chance.
func (s *storm) partition(m *Member) {
	side := []string{m.Name()}
	d := s.span()
	odds := s.rand.IntN(3)
	for _, c := range s.Commands {
		if s.rand.IntN(4) < odds {
			side = append(side, c.Name)
		}
	}
	for _, c := range s.Commands {
		for _, name := range side {
			if !slices.Contains(side, c.Name) {
				s.cut(name, c.Name, d)
				s.cut(c.Name, name, d)
			}
		}
	}
}

// cutOneWay makes m deaf or mute, to one process or to all.
func (s *storm) cutOneWay(m *Member) {
	d := s.span()
	deaf := s.coin()
	only := s.other(m)
	all := s.coin()
	for _, c := range s.Commands {
		if !all && c.Name != only {
			continue
		}
		if deaf {
			s.cut(c.Name, m.Name(), d)
		} else {
			s.cut(m.Name(), c.Name, d)
		}
	}
}

func (s *storm) cutPair(m *Member) {
	d := 2 * s.span()
	other := s.other(m)
	s.cut(m.Name(), other, d)
	s.cut(other, m.Name(), d)
}

// stallInTurn stalls m's links one by one, and lets them go in another order.
func (s *storm) stallInTurn(m *Member) {
	scale := s.span()
	for _, c := range s.Commands {
		for _, ends := range [][2]string{{m.Name(), c.Name}, {c.Name, m.Name()}} {
			s.later(s.Between(0, scale/4), func() { s.cut(ends[0], ends[1], s.Between(0, scale)) })
		}
	}
}

func (s *storm) reset(m *Member) {
	for _, c := range s.Commands {
		if s.coin() {
			s.Reset(m.Name(), c.Name)
		}
		if s.coin() {
			s.Reset(c.Name, m.Name())
		}
	}
}

func (s *storm) delay(m *Member) {
	from, to := m.Name(), s.other(m)
	if s.coin() {
		from, to = to, from
	}
	s.Delay(from, to, s.span()/8)
	s.later(s.span(), func() { s.Delay(from, to, 0) })
}

// falseAlarm gives another process false evidence that m has failed.
func (s *storm) falseAlarm(m *Member) {
	accuser := pick(s, s.Running())
	if accuser == m {
		return
	}
	if s.coin() {
		accuser.Rumour(m.Name())
	} else {
		accuser.Refused(m.Name())
	}
}

func (s *storm) drift(m *Member) { m.Drift(pick(s, []float64{0.1, 0.5, 0.9, 1, 1.1, 2, 10})) }
