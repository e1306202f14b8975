package sim

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/view"
)

const (
	// During a calm, an imaginary operator looks at the group every lookEvery, and gives up
	// after that many looks. Together they outlast the longest wait before a readmission.
	lookEvery = 6 * time.Second
	looks     = 12
)

// The steps that a calm counts when it intervenes.
const (
	stepNoQuorum    = "sim: no quorum survives"
	stepSecondGroup = "sim: a second group"
)

// Calm ends all faults, starts every command that is not running, and runs until the group has
// settled. If it does not settle, that violates [Progress].
//
// Like an operator, Calm uses FORCE if no quorum of the last view survives, and restarts the
// servers of a second group. In a group with disks, it does so only if a reckless storm has wiped
// some. It reports whether it had to intervene, since only then may anything have been lost.
// Needing FORCE also violates [Progress] if a majority of the expected servers has kept its memory.
//
// The processes that Calm starts support every feature level.
func (g *Group) Calm(commands []Command) (intervened bool) {
	g.Logf("calm")
	g.refusalsNeedCause = true
	defer func() { g.refusalsNeedCause = false }()
	for _, h := range g.hosts {
		h.level = level.Latest
	}
	g.Heal()
	for _, m := range g.Running() {
		m.Resume()
		m.Drift(1)
	}
	for _, m := range g.all {
		if m.disk != nil {
			m.disk.Stall(false)
			m.disk.latency = time.Millisecond
		}
	}
	for range looks {
		for _, c := range commands {
			m := g.Member(c.Name)
			if m != nil && g.needsEmptyDisk(m) {
				m.disk.Wipe()
			}
			if m == nil || !m.Up() {
				g.Start(c)
			}
		}
		if g.violation != nil {
			return intervened
		}
		settled := g.Settle(lookEvery) && g.holdsFor(g.linkBacklog()+lookEvery)
		if settled && len(g.Running()) >= len(commands) {
			return intervened
		}
		if g.intervene(commands) {
			intervened = true
		}
	}
	g.violate(Progress, "the group does not settle: %s", g.describe())
	return intervened
}

// needsEmptyDisk reports whether a process has been refused for what its disk holds, and with cause.
func (g *Group) needsEmptyDisk(m *Member) bool {
	forItsDisk := m.disk != nil && m.refused() && m.level == level.Latest
	return forItsDisk && (g.disksLost || g.host(m.Name()).forgotten)
}

func (g *Group) describe() string {
	var states []string
	for _, m := range g.Running() {
		states = append(states, fmt.Sprintf("%s is %s in %v (%s)", m.Name(), m.Status.State, m.View, m.Status.Reason))
	}
	return strings.Join(states, "; ")
}

// holdsFor reports whether a settled group stays so, while the last
// effects of the storm wear off.
func (g *Group) holdsFor(d time.Duration) bool {
	return !g.RunUntil(d, func() bool { return !g.Settled() })
}

// intervene does what an operator would do for a group that has not settled. It reports whether it
// has done anything.
func (g *Group) intervene(commands []Command) bool {
	running := g.Running()
	if len(running) == 0 || g.Settled() {
		return false
	}
	if g.durable() {
		return g.disksLost && g.rescue(running)
	}
	best := slices.MaxFunc(running, func(a, b *Member) int { return slices.Compare(a.rank(), b.rank()) })
	if best.hasQuorum(nil) {
		return g.crashSecondGroup(running, best.View.Group)
	}
	if best.ID == 0 { // nobody has been in a group, so they can found one
		return false
	}
	if g.majorityKeptMemory(best.lastGroup, commands, nil) {
		g.violate(Progress, "the group needs FORCE, though a majority has kept its memory: %s", g.describe())
		return false
	}
	g.steps[stepNoQuorum]++
	return g.forceAsAdvised(best)
}

// rank orders processes by how fit they are for the group to go on from. In order of weight: its
// view has a quorum, it is a member, its view is the latest, and it has ever been in a view.
func (m *Member) rank() []uint64 {
	return []uint64{
		codec.Flag(m.hasQuorum(nil)),
		codec.Flag(m.View.IsMember(m.ID)),
		m.View.Number,
		codec.Flag(m.ID != 0),
	}
}

// crashSecondGroup crashes the processes that have met a rival and are not of the group to keep. It
// reports whether there were any.
func (g *Group) crashSecondGroup(running []*Member, keep view.GroupID) bool {
	// A second group is excused only by a second founding, or a second FORCE.
	foundings := 0
	for key := range g.record.views {
		if key.number == 1 {
			foundings++
		}
	}
	if foundings < 2 && g.steps[stepNoQuorum] < 2 {
		return false
	}
	crashed := false
	for _, m := range running {
		if m.Status.Rival != 0 && m.lastGroup != keep {
			g.steps[stepSecondGroup]++
			m.Crash()
			crashed = true
		}
	}
	return crashed
}

// forceAsAdvised uses FORCE on m or, if m names a better process in its refusal, on that one.
func (g *Group) forceAsAdvised(m *Member) bool {
	refusal := m.Force()
	if refusal == nil {
		return true
	}
	for _, better := range g.Running() {
		if strings.HasPrefix(refusal.Error(), better.Name()+" at ") {
			return better.Force() == nil
		}
	}
	return false
}

// rescue is intervene for a group that has lost disks.
func (g *Group) rescue(running []*Member) bool {
	serving := slices.IndexFunc(running, func(m *Member) bool { return m.Status.State == view.Serving })
	if serving >= 0 {
		wiped := false
		for _, m := range running {
			if m.voters.Group != 0 && m.voters.Group != running[serving].View.Group {
				g.steps[stepSecondGroup]++
				m.disk.Wipe()
				wiped = true
			}
		}
		return wiped
	}
	if g.disksHaveQuorum() {
		return false
	}
	g.steps[stepNoQuorum]++
	best := slices.MaxFunc(running, func(a, b *Member) int { return cmp.Compare(a.Status.Voters, b.Status.Voters) })
	if best.Status.Voters > 0 {
		return best.Force() == nil
	}
	for _, m := range running { // nobody has the group's state
		m.disk.Wipe()
	}
	return true
}

// Drain runs until the running members have delivered all that any process has
// delivered or that they have broadcast. If that takes longer than limit, it
// violates [NothingLost]. The group must have settled, and its clients stopped.
func (g *Group) Drain(limit time.Duration) {
	lag := ""
	g.RunUntil(limit, func() bool {
		lag = ""
		for _, m := range g.Running() {
			lag = cmp.Or(lag, m.behind())
		}
		return lag == ""
	})
	if lag != "" {
		g.violate(NothingLost, "%s", lag)
	}
}
