package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A Group is a simulation of processes that run one kind of stack and are
// checked, as they run, against the guarantees of views and order.
type Group struct {
	*Sim
	declare           func(*Member) []stack.Layer
	all               []*Member // every process ever started
	record            record
	triggers          []trigger
	aim               func(n *Node, step loggedStep) // set during a storm
	disksLost         bool                           // a storm has wiped more disks than the group may be able to bear
	diskGroups        []view.GroupID                 // all that any disk has belonged to
	refusalsNeedCause bool                           // during a storm or a calm, when every command is right
}

// A Command is what a process is started with.
type Command struct {
	Name   string
	Seeds  []string
	Expect int // for the membership layer's configuration
}

// A Member is one process of a [Group]. Its fields follow what its taps see.
type Member struct {
	*Node
	Command Command
	Status  view.Status
	View    view.View // zero while it is in none
	ID      view.ID   // of its latest incarnation in a view

	group     *Group
	port      *stack.Port // of its first tap
	leaving   bool
	lastGroup view.GroupID
	forced    *view.Forced
	forgotten *view.Forgotten
	tapState
	voterState
}

// NewGroup returns a group with no process yet. Declare returns the layers of a
// process, from just above gossip to the top; among them must be the member's
// [Member.CastTap] or [Member.OrderTap], or both.
func NewGroup(cfg Config, declare func(*Member) []stack.Layer) *Group {
	g := &Group{Sim: New(cfg), declare: declare, record: newRecord()}
	g.onRefusal = g.checkRefusal
	g.onStep = g.noteStep
	return g
}

// noteStep fires the first trigger that waits for a step, and lets a storm aim at the step.
func (g *Group) noteStep(n *Node, step loggedStep) {
	awaits := func(t trigger) bool { return step.isNamed(t.step) && (t.anyone || t.name == n.Name()) }
	if i := slices.IndexFunc(g.triggers, awaits); i >= 0 {
		fn := g.triggers[i].fn
		m := g.Member(n.Name())
		g.After(0, func() { fn(m) })
		g.triggers = slices.Delete(g.triggers, i, i+1)
	}
	if g.aim != nil {
		g.aim(n, step)
	}
}

// When has fn run once, right after the turn in which the named process next
// logs step. It is how a test hits a protocol at an exact point. Until it has run,
// [Group.Check] fails.
//
// A step is the value of a record's attribute "event", such as "vsync.flush", which
// does not depend on the record's wording. Any record can also be given as
// "layer: message". The trace shows both.
func (g *Group) When(name, step string, fn func()) {
	g.triggers = append(g.triggers, trigger{name: name, step: step, fn: func(*Member) { fn() }})
}

// WhenAny is [Group.When] for whichever process logs the step first.
func (g *Group) WhenAny(step string, fn func(*Member)) {
	g.triggers = append(g.triggers, trigger{name: "any process", anyone: true, step: step, fn: fn})
}

// Check is [Sim.Check], and also fails if a step that [Group.When] waits for has not come:
// the test would otherwise pass without its fault.
func (g *Group) Check() error {
	if err := g.Sim.Check(); err != nil {
		return err
	}
	if len(g.triggers) > 0 {
		return fmt.Errorf("a When still waits for %s to log %q", g.triggers[0].name, g.triggers[0].step)
	}
	return nil
}

// A trigger is a When or a WhenAny that has yet to fire.
type trigger struct {
	name, step string
	anyone     bool
	fn         func(*Member)
}

// Start starts a process. It panics if the declared layers make no stack, or if
// a process of that name is running.
func (g *Group) Start(c Command) *Member {
	m := &Member{Command: c, group: g}
	var err error
	m.Node, err = g.Sim.Start(c.Name, c.Seeds, g.declare(m)...)
	if err != nil {
		panic(fmt.Sprintf("sim: starting %s: %v", c.Name, err))
	}
	if m.port == nil {
		panic("sim: the declared stack has neither a CastTap nor an OrderTap")
	}
	g.all = append(g.all, m)
	return m
}

// StartAll starts a process for each name, all with the same seeds and Expect.
func (g *Group) StartAll(names ...string) {
	for _, name := range names {
		g.Start(Command{Name: name, Seeds: names, Expect: len(names)})
	}
}

// Member returns the latest process of that name, running or not, or nil.
func (g *Group) Member(name string) *Member {
	for _, m := range slices.Backward(g.all) {
		if m.Command.Name == name {
			return m
		}
	}
	return nil
}

// Running returns the processes that are up, in the order started.
func (g *Group) Running() []*Member {
	var up []*Member
	for _, m := range g.all {
		if m.Up() {
			up = append(up, m)
		}
	}
	return up
}

// Settled reports whether all running processes serve in one view of just them.
func (g *Group) Settled() bool {
	var shared *view.View // that of the first running process
	running := 0
	for _, m := range g.all {
		if !m.Up() {
			continue
		}
		running++
		if shared == nil {
			shared = &m.View
		}
		serves := !m.leaving && m.Status.State == view.Serving
		sameView := m.View.Group == shared.Group && m.View.Number == shared.Number
		if !serves || !sameView {
			return false
		}
	}
	if running == 0 || running != len(shared.Members) || len(shared.Joiners) > 0 {
		return false
	}
	outsider := func(m *Member) bool { return m.Up() && !shared.IsMember(m.ID) }
	return !slices.ContainsFunc(g.all, outsider)
}

// Settle runs until the group has [Group.Settled], for at most limit.
func (g *Group) Settle(limit time.Duration) bool { return g.RunUntil(limit, g.Settled) }

// LastGroup returns the group of the process's latest view, or zero.
func (m *Member) LastGroup() view.GroupID { return m.lastGroup }

// Leave has the process shut down cleanly.
func (m *Member) Leave() {
	m.leaving = true
	m.Node.Leave()
}

// Force sends [view.Force] down the process's stack, and runs the simulation
// until it is answered, for a minute at most.
func (m *Member) Force() error {
	m.group.Logf("force %s", m.Name())
	m.forced = nil
	m.input(func() { stack.Down(m.port, view.Force{}) })
	answered := m.group.RunUntil(time.Minute, func() bool { return m.forced != nil })
	if !answered {
		return fmt.Errorf("%s did not answer FORCE", m.Name())
	}
	return m.forced.Err
}

// Disk returns a layer for the disk that has the process's name.
func (m *Member) Disk() stack.Layer { return m.group.Disk(m.Command.Name).Layer() }

// Forget is [Member.Force] for a [view.Forget].
func (m *Member) Forget(name string) error {
	m.askToForget(name)
	answered := m.group.RunUntil(time.Minute, func() bool { return m.forgotten != nil })
	if !answered {
		return fmt.Errorf("%s did not answer FORGET", m.Name())
	}
	return m.forgotten.Err
}

func (m *Member) askToForget(name string) {
	m.group.Logf("forget %s at %s", name, m.Name())
	m.group.host(name).forgotten = true
	m.forgotten = nil
	m.input(func() { stack.Down(m.port, view.Forget{Name: name}) })
}
