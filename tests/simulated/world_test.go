package simulated

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/graph"
	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/certify"
	"github.com/pilha-go/pilha/layers/freshness"
	"github.com/pilha-go/pilha/layers/propagation"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A world is the harness of one scenario on a group with views. The simulator checks the group as
// it runs.
type world struct {
	*sim.Group
	t *testing.T

	// These fields configure the next process to start.

	// mode chooses the application. It is a mode of regserver, such as "atomic", for registers, and
	// "graph" for a graph. It is "talk" for a talker over the order, and "fifo" for one over vsync.
	mode     string
	order    order
	extra    func(name string) []stack.Layer // local layers, on top of the order
	size     int                             // how many registers there are
	ballast  int                             // of a talker
	history  int                             // the MaxHistory of certify
	strategy freshness.Config                // in lazy mode

	// These hold the application of the latest process of each name.

	arrays  map[string]*register.Array
	talkers map[string]*talker
	graphs  map[string]*graph.DB

	started []*sim.Member
	refused []*sim.Member // those of the started whose refusal is expected
}

// skipIfShort skips a test under -short, and says what makes it slow.
func skipIfShort(t *testing.T, why string) {
	t.Helper()
	if testing.Short() {
		t.Skip("too slow for -short: " + why)
	}
}

// eachSeed runs a scenario with several seeds, until one fails. A failure comes with its trace.
func eachSeed(t *testing.T, seeds uint64, run func(*testing.T, sim.Config)) {
	t.Helper()
	t.Parallel()
	if testing.Short() {
		seeds = 1
	}
	for seed := uint64(1); seed <= seeds && !t.Failed(); seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			var trace strings.Builder
			defer func() {
				if text := trace.String(); t.Failed() {
					t.Log("the end of the trace:\n" + text[max(0, len(text)-6000):])
				}
			}()
			cfg := sim.Config{Seed: seed, Trace: &trace}
			printChecksums := sumTrace(&cfg)
			run(t, cfg)
			printChecksums(t.Name())
		})
	}
}

// scenario runs play on a new world for each of several seeds. The simulator's checks must hold.
func scenario(t *testing.T, mode string, seeds uint64, play func(w *world)) {
	t.Helper()
	eachSeed(t, seeds, func(t *testing.T, cfg sim.Config) {
		w := &world{
			t:       t,
			mode:    mode,
			order:   orderedStack,
			arrays:  map[string]*register.Array{},
			talkers: map[string]*talker{},
			graphs:  map[string]*graph.DB{},
		}
		w.Group = sim.NewGroup(cfg, w.declare)
		play(w)
		require.NoError(t, w.Check())
		for _, m := range w.started {
			if !slices.Contains(w.refused, m) {
				require.NoError(t, m.Err(), "%s was refused, which the scenario does not expect", m.Name())
			}
		}
	})
}

// durably is scenario for a group on disks. It first has the named servers, if any, found the group.
func durably(t *testing.T, mode, names string, seeds uint64, play func(w *world)) {
	t.Helper()
	scenario(t, mode, seeds, func(w *world) {
		w.order = durableStack(8 << 10)
		if names != "" {
			w.StartAll(words(names)...)
			w.settle("")
			w.Run(time.Second)
		}
		play(w)
	})
}

// bothOrders runs a scenario on the sequencer, and again on Raft.
func bothOrders(t *testing.T, mode string, seeds uint64, play func(w *world)) {
	for name, below := range map[string]order{"in memory": orderedStack, "on disk": durableStack(0)} {
		t.Run(name, func(t *testing.T) {
			scenario(t, mode, seeds, func(w *world) {
				w.order = below
				play(w)
			})
		})
	}
}

func (w *world) declare(m *sim.Member) []stack.Layer {
	w.started = append(w.started, m)
	name := m.Command.Name
	var above []stack.Layer
	if w.extra != nil {
		above = w.extra(name)
	}
	switch w.mode {
	case "fifo":
		w.talkers[name] = &talker{}
		return fifoStack(m, w.talkers[name])
	case "talk":
		w.talkers[name] = &talker{ordered: true, ballast: w.ballast}
		above = append(above, w.talkers[name])
	case "graph":
		w.graphs[name] = graph.New(graph.Config{})
		certifier := certify.New(certify.Config{MaxHistory: w.history})
		above = append(above, propagation.Atomic(), certifier, w.graphs[name])
	default:
		w.arrays[name] = register.New(register.Config{Size: w.size})
		above = append(above, modeLayers(w.mode)...)
		if w.mode == "lazy" {
			above = append(above, freshness.New(w.strategy))
		}
		above = append(above, w.arrays[name])
	}
	return w.order(m, above...)
}

func words(s string) []string { return strings.Fields(s) }

// found starts processes that all expect each other, and waits for their first view.
func (w *world) found(names string) {
	w.t.Helper()
	w.StartAll(words(names)...)
	w.settle("view 1: " + names)
}

// grow starts a founder, and joiners one by one. The group has no floor.
func (w *world) grow(names string) {
	w.t.Helper()
	for i, name := range words(names) {
		w.Start(sim.Command{Name: name, Seeds: words(names)[:min(i, 1)]})
		w.settle("")
	}
}

func (w *world) join(name, seeds string) *sim.Member {
	return w.Start(sim.Command{Name: name, Seeds: words(seeds)})
}

func (w *world) restart(name string) { w.Start(w.Member(name).Command) }

func (w *world) mend(a, b string) {
	w.Mend(a, b)
	w.Mend(b, a)
}

// crash returns a function that crashes the process, for When and After.
func (w *world) crash(name string) func() { return func() { w.Member(name).Crash() } }

func (w *world) until(what string, ok func() bool) {
	w.t.Helper()
	require.True(w.t, w.RunUntil(2*time.Minute, ok), "waited in vain for %s", what)
}

// settle waits until all running processes serve in one view. That view's text must end with want,
// such as "view 3: a b" or ": a b". An empty want accepts any view.
func (w *world) settle(want string) {
	w.t.Helper()
	w.until("the group to settle", w.Settled)
	got := w.Running()[0].View.String()
	require.True(w.t, strings.HasSuffix(got, want), "settled in %q, not %q", got, want)
}

func (w *world) awaitMembers(at, want string) {
	w.t.Helper()
	w.until(at+" to see "+want, func() bool { return strings.HasSuffix(w.Member(at).View.String(), ": "+want) })
}

func (w *world) state(name string) view.State { return w.Member(name).Status.State }

// begin makes a call on the registers, and does not wait for it.
func (w *world) begin(name string, op register.Op) *register.Call {
	defer w.Member(name).Wake()
	return w.arrays[name].Submit(context.Background(), op)
}

// result waits for a call as a client would, for ten seconds.
func (w *world) result(c *register.Call) register.Result {
	w.RunUntil(10*time.Second, func() bool { return finished(c) })
	return c.Wait(expired)[0]
}

func add(n int64) register.Op { return register.Op{Kind: register.OpAdd, Value: n} }

var read = register.Op{Kind: register.OpRead}

// expect makes a call on register 0, which must then hold want.
func (w *world) expect(name string, op register.Op, want int64) {
	w.t.Helper()
	require.Equal(w.t, register.Result{Value: want}, w.result(w.begin(name, op)), "at %s", name)
}

// say has a talker send up to count messages of the given size.
func (w *world) say(name string, count, size int) {
	w.talkers[name].post(w.Member(name), func(a *talker) { a.say(count, size) })
}

// every runs fn periodically until the returned function is called.
func (w *world) every(d time.Duration, fn func()) (stop func()) {
	stopped := false
	var again func()
	again = func() {
		if !stopped {
			fn()
			w.After(d, again)
		}
	}
	again()
	return func() { stopped = true }
}

// drain checks that all talkers come to the same state.
func (w *world) drain() {
	w.t.Helper()
	w.Run(time.Millisecond)
	w.Drain(time.Minute)
	require.NoError(w.t, w.Check())
	require.NoError(w.t, sameState(w.Group, func(m *sim.Member) uint32 { return w.talkers[m.Name()].checksum }))
}

// leader returns the name of the leader, and those of the other members.
func (w *world) leader() (leader string, rest []string) {
	current := w.Running()[0].View
	leader = current.Leader().Name
	for _, m := range current.Members {
		if m.Name != leader {
			rest = append(rest, m.Name)
		}
	}
	return leader, rest
}

// groups returns how many separate groups the running processes have last been in.
func (w *world) groups() int {
	seen := map[view.GroupID]bool{}
	for _, m := range w.Running() {
		if g := m.LastGroup(); g != 0 {
			seen[g] = true
		}
	}
	return len(seen)
}

func (w *world) crashAll() {
	for _, m := range w.Running() {
		m.Crash()
	}
}

// awaitRefusal waits until the process has stopped for the given reason.
func (w *world) awaitRefusal(m *sim.Member, reason string) {
	w.t.Helper()
	w.until(m.Name()+" to stop", func() bool { return !m.Up() })
	var refused *view.RefusedError
	require.ErrorAs(w.t, m.Err(), &refused)
	require.Contains(w.t, refused.Reason, reason)
	w.refused = append(w.refused, m)
}

// hold has a talker stop taking messages in, or go on.
func (w *world) hold(name string, on bool) {
	posted := w.talkers[name].post(w.Member(name), func(a *talker) { stack.Down(a.port, layers.Hold{On: on}) })
	require.True(w.t, posted)
}

// flood has a talker send so many MiB, which must all be delivered.
func (w *world) flood(name string, mib int) {
	a := w.talkers[name]
	goal := a.delivered + 2*mib
	stop := w.every(20*time.Millisecond, func() { w.say(name, 4, 512<<10) })
	defer stop()
	w.until("the flood to pass", func() bool { return a.delivered >= goal })
}

// eachLink calls fn for each direction between two of the names.
func eachLink(names string, fn func(from, to string)) {
	for _, from := range words(names) {
		for _, to := range words(names) {
			if from != to {
				fn(from, to)
			}
		}
	}
}
