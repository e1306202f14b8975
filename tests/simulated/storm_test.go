package simulated

import (
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/stack"
)

// A workload is a stack, and what its users do with it during a storm.
type workload interface {
	fmt.Stringer
	declare(m *sim.Member) []stack.Layer
	start(g *sim.Group)
	act(m *sim.Member)
	stop()
	// finish checks, once the group has settled, that it works and that the
	// replicas agree.
	finish() error
}

// runStorm runs one seed, which decides everything: the stack, the size of the
// group, the load and the faults.
func runStorm(cfg sim.Config, durable bool) (*sim.Group, error) {
	r := rand.New(rand.NewPCG(cfg.Seed, 1))
	below := order(orderedStack)
	if durable {
		below = durableStack(1 << (10 + 2*r.IntN(6)))
	}
	duration := time.Duration(4+r.IntN(12)) * time.Second
	kind := r.IntN(20)
	if kind < 9 {
		return runWorkload(cfg, r, &registerLoad{mode: "atomic", below: below}, duration)
	}
	if kind < 13 {
		return runWorkload(cfg, r, &registerLoad{mode: "besteffort", below: below}, duration)
	}

	talk := &talkLoad{below: below, ordered: kind < 18 || durable}
	talk.heavy = r.IntN(8) == 0
	talk.ballast = r.IntN(2) * r.IntN(5<<20)
	talk.causal = !talk.ordered && cfg.Seed%2 == 0
	if r.IntN(6) == 0 {
		talk.stalls = 1 + r.IntN(3)
		duration += 15 * time.Second // long enough for a member to be excluded for a stall
	}
	return runWorkload(cfg, r, talk, duration)
}

// runWorkload runs a workload through a storm and the calm after it.
func runWorkload(cfg sim.Config, r *rand.Rand, w workload, duration time.Duration) (*sim.Group, error) {
	g := sim.NewGroup(cfg, w.declare)
	w.start(g)
	plan, expect := planStorm(g, r, duration)
	size := len(plan.Commands)
	g.Logf("%s; %d processes, expect %d, reckless %v", w, size, expect, plan.Reckless)
	firstToStart := expect + r.IntN(size-expect+1)
	for _, c := range plan.Commands[:firstToStart] {
		g.Start(c)
	}
	if r.IntN(8) > 0 { // otherwise the storm hits the bootstrap too
		g.Settle(10 * time.Second)
	}

	users := &stormUsers{g: g, rand: r, load: w}
	users.actInBursts()
	plan.OnFault = users.actAroundFault
	g.Storm(plan)
	users.stopped = true
	w.stop()

	g.Calm(plan.Commands)
	if err := g.Check(); err != nil {
		return g, err
	}
	err := w.finish()
	if violation := g.Check(); violation != nil {
		return g, violation
	}
	return g, err
}

// planStorm draws the processes of a storm, and how many of them it takes to found the group. It
// may limit some to the previous release's feature level.
func planStorm(g *sim.Group, r *rand.Rand, duration time.Duration) (plan sim.Storm, expect int) {
	size := pick(r, 1, 2, 3, 3, 3, 4, 4, 5, 5, 5, 6, 7)
	names := words("a b c d e f g")[:size]
	expect = size/2 + 1 + r.IntN((size+1)/2)
	plan = sim.Storm{Duration: duration, Reckless: r.IntN(5) == 0}
	if r.IntN(3) == 0 {
		expect = size
	}
	joinersExpect := r.IntN(3) > 0
	mixedReleases := r.IntN(4) == 0
	for i, name := range names {
		c := sim.Command{Name: name, Seeds: names}
		if i < expect || joinersExpect {
			c.Expect = expect
		}
		plan.Commands = append(plan.Commands, c)
		if mixedReleases && r.IntN(2) == 0 {
			g.MaxLevel(name, level.Latest-1)
		}
	}
	return plan, expect
}

// stormUsers decide when, and at which process, a workload acts.
type stormUsers struct {
	g       *sim.Group
	rand    *rand.Rand
	load    workload
	stopped bool
}

func (u *stormUsers) actInBursts() {
	if u.stopped {
		return
	}
	if running := u.g.Running(); len(running) > 0 {
		u.load.act(pick(u.rand, running...))
	}
	longestPause := pick(u.rand, 300*time.Microsecond, 3*time.Millisecond, 150*time.Millisecond)
	u.g.After(u.g.Between(0, longestPause), u.actInBursts)
}

// actAroundFault has every process act twice within the next moments.
func (u *stormUsers) actAroundFault() {
	for _, m := range u.g.Running() {
		for range 2 {
			u.g.After(u.g.Between(0, 3*time.Millisecond), func() {
				if !u.stopped && m.Up() {
					u.load.act(m)
				}
			})
		}
	}
}

// violationf returns the violation of a property that a storm checks by itself.
func violationf(p sim.Property, at time.Duration, format string, args ...any) error {
	return &sim.Violation{Property: p, At: at, Detail: fmt.Sprintf(format, args...)}
}

// A registerLoad is random calls on registers, whose history is checked against a model.
type registerLoad struct {
	mode  string
	below order
	clients
}

func (w *registerLoad) String() string { return "registers, " + w.mode }

func (w *registerLoad) declare(m *sim.Member) []stack.Layer {
	w.arrays[m] = register.New(register.Config{Size: w.keys})
	return w.below(m, append(modeLayers(w.mode), w.arrays[m])...)
}

func (w *registerLoad) start(g *sim.Group) {
	w.clients = clients{
		g:      g,
		atomic: w.mode == "atomic",
		keys:   16,
		arrays: map[*sim.Member]*register.Array{},
		last:   map[int]int64{},
		states: map[state]int{},
	}
	g.AfterEachStep(w.collect)
}

func (w *registerLoad) act(m *sim.Member) {
	if w.busy(m) {
		return
	}
	ops := []register.Op{w.randomOp()}
	switch w.g.Rand().IntN(8) {
	case 0:
		ops = append(ops, w.randomOp(), w.randomOp())
	case 1:
		ops = w.readAll()
	}
	w.begin(m, ops...)
}

func (*registerLoad) stop() {}

func (w *registerLoad) readAll() []register.Op {
	ops := make([]register.Op, w.keys)
	for i := range ops {
		ops[i].Index = i
	}
	return ops
}

func (w *registerLoad) finish() error {
	idle := func() bool { return len(w.calls) == 0 }
	w.g.RunUntil(time.Minute, idle)
	if m := w.g.Running()[0]; w.group != 0 && w.group != m.LastGroup() {
		if err := w.followIntoNewGroup(m); err != nil {
			return err
		}
	}
	// First each member adds to a register, and then each reads all registers.
	for _, final := range []bool{false, true} {
		w.g.RunUntil(time.Minute, idle)
		w.g.Drain(10 * time.Second)
		for _, m := range w.g.Running() {
			ops := []register.Op{{Kind: register.OpAdd, Value: 1}}
			if final {
				ops = w.readAll()
			} else if w.mode == "primary" {
				m = w.g.Member(m.View.Leader().Name)
			}
			k := w.begin(m, ops...)
			k.final = final
			w.g.RunUntil(time.Minute, idle)
			if err := k.Wait(expired)[0].Err; err != nil {
				return violationf(sim.Progress, w.g.Now(), "%s in the calm: %v", m.Name(), err)
			}
		}
	}
	if err := sameState(w.g, func(m *sim.Member) register.Summary { return w.arrays[m].Summary() }); err != nil {
		return err
	}
	return w.check()
}

// followIntoNewGroup checks the history of the first group, which an operator has replaced. It then
// begins one for the group of m, from the state that m has.
func (w *registerLoad) followIntoNewGroup(m *sim.Member) error {
	w.g.Drain(10 * time.Second)
	k := w.begin(m, w.readAll()...)
	w.g.RunUntil(time.Minute, func() bool { return len(w.calls) == 0 })
	if err := w.check(); err != nil {
		return err
	}
	w.history = sim.History[register.Op, register.Result]{}
	w.stale = nil
	w.group = m.LastGroup()
	for i, r := range k.Wait(expired) {
		if r.Err != nil {
			return violationf(sim.Progress, w.g.Now(), "%s in the calm: %v", m.Name(), r.Err)
		}
		number := w.history.Begin(register.Op{Kind: register.OpWrite, Index: i, Value: r.Value})
		w.history.End(number, r)
	}
	return nil
}

// sameState returns an error unless all running processes have the same state.
func sameState[S comparable](g *sim.Group, state func(*sim.Member) S) error {
	running := g.Running()
	for _, m := range running {
		if a, b := state(running[0]), state(m); a != b {
			return fmt.Errorf("the replicas differ: %s has %+v, and %s has %+v", running[0].Name(), a, m.Name(), b)
		}
	}
	return nil
}

// A talkLoad is talkers that send random messages, and now and then stop taking any in.
type talkLoad struct {
	below   order
	ordered bool // the messages go through the total order, and not straight to vsync
	causal  bool
	heavy   bool // some bursts are large enough to fill the windows
	ballast int
	stalls  int // how many more applications may stop taking messages in

	g       *sim.Group
	talkers map[*sim.Member]*talker
	budget  int // how many more bytes the heavy bursts may send
}

func (w *talkLoad) String() string {
	return fmt.Sprintf("messages, ordered %v, causal %v, heavy %v, state of %d bytes",
		w.ordered, w.causal, w.heavy, w.ballast)
}

func (w *talkLoad) declare(m *sim.Member) []stack.Layer {
	w.talkers[m] = &talker{ordered: w.ordered, ballast: w.ballast}
	if w.ordered {
		return w.below(m, w.talkers[m])
	}
	if w.causal {
		return causalStack(m, w.talkers[m])
	}
	return fifoStack(m, w.talkers[m])
}

func (w *talkLoad) start(g *sim.Group) {
	w.g = g
	w.budget = 40 << 20
	w.talkers = map[*sim.Member]*talker{}
}

func (w *talkLoad) act(m *sim.Member) {
	r := w.g.Rand()
	count := 1 + r.IntN(3)
	size := r.IntN(100)
	if w.heavy && w.budget > 0 && r.IntN(16) == 0 { // enough to fill the windows
		count = 1 + r.IntN(12)
		size = r.IntN(layers.MaxPayload)
		w.budget -= count * size
	}
	w.say(m, count, size)
	if w.stalls > 0 && r.IntN(50) == 0 {
		w.stalls--
		w.hold(m, true)
		w.g.After(w.g.Between(0, 25*time.Second), func() { w.hold(m, false) })
	}
}

func (w *talkLoad) stop() {
	for _, m := range w.g.Running() {
		w.hold(m, false)
	}
}

func (w *talkLoad) hold(m *sim.Member, on bool) {
	posted := w.talkers[m].post(m, func(a *talker) { stack.Down(a.port, layers.Hold{On: on}) })
	if !posted && m.Up() && !on { // its inbox is full, and the hold must be lifted all the same
		w.g.After(time.Second, func() { w.hold(m, false) })
	}
}

func (w *talkLoad) say(m *sim.Member, count, size int) {
	w.talkers[m].post(m, func(a *talker) { a.say(count, size) })
}

func (w *talkLoad) finish() error {
	w.g.Drain(10 * time.Second)
	running := w.g.Running()
	want := map[*sim.Member]int{}
	for _, m := range running {
		want[m] = w.talkers[m].delivered + len(running)
		w.say(m, 1, 0)
	}
	w.g.Run(time.Second)
	for _, m := range running {
		if got := w.talkers[m].delivered; got != want[m] {
			return violationf(sim.Progress, w.g.Now(), "%s has delivered %d messages, not %d", m.Name(), got, want[m])
		}
	}
	return sameState(w.g, func(m *sim.Member) uint32 { return w.talkers[m].checksum })
}
