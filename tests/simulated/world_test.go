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
	"github.com/pilha-go/pilha/layers/certify"
	"github.com/pilha-go/pilha/layers/freshness"
	"github.com/pilha-go/pilha/layers/propagation"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A world is the stage of one scenario: a checked group of register replicas,
// or of talkers: over the order with mode "talk", and over vsync with "fifo"
// or "causal". With "graph" it is one of graphs.
type world struct {
	*sim.Group
	t        *testing.T
	mode     string // of the next process to start
	size     int
	order    order // of the next process to start
	ballast  int
	extra    func(name string) []stack.Layer // local layers, on top of the order
	arrays   map[string]*register.Array
	talkers  map[string]*talker
	graphs   map[string]*graph.DB
	history  int // of certify
	strategy freshness.Config
	started  []*sim.Member
	refused  []*sim.Member // those of them whose refusal is expected
}

// eachSeed runs a scenario with several seeds, until one fails. A failure comes with its trace.
func eachSeed(t *testing.T, seeds uint64, run func(*testing.T, sim.Config)) {
	t.Helper()
	t.Parallel()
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

// scenario plays with several seeds. The checkers watch throughout.
func scenario(t *testing.T, mode string, seeds uint64, play func(w *world)) {
	t.Helper()
	eachSeed(t, seeds, func(t *testing.T, cfg sim.Config) {
		w := &world{t: t, mode: mode, order: orderedStack, arrays: map[string]*register.Array{}, talkers: map[string]*talker{}, graphs: map[string]*graph.DB{}}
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

func (w *world) declare(m *sim.Member) []stack.Layer {
	w.started = append(w.started, m)
	name := m.Command.Name
	var above []stack.Layer
	if w.extra != nil {
		above = w.extra(name)
	}
	if w.mode == "causal" {
		w.talkers[name] = &talker{}
		return causalStack(m, w.talkers[name])
	}
	if w.mode == "fifo" {
		w.talkers[name] = &talker{}
		return fifoStack(m, w.talkers[name])
	}
	if w.mode == "talk" {
		w.talkers[name] = &talker{ordered: true, ballast: w.ballast}
		return w.order(m, append(above, w.talkers[name])...)
	}
	if w.mode == "graph" {
		w.graphs[name] = graph.New(graph.Config{})
		return w.order(m, append(above, propagation.Atomic(), certify.New(certify.Config{MaxHistory: w.history}), w.graphs[name])...)
	}
	w.arrays[name] = register.New(register.Config{Size: w.size})
	if above = append(above, modeLayers(w.mode)...); w.mode == "lazy" {
		above = append(above, freshness.New(w.strategy))
	}
	return w.order(m, append(above, w.arrays[name])...)
}

func words(s string) []string { return strings.Fields(s) }

// found starts equals, and waits for their first view.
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

func (w *world) crash(name string) func() { return func() { w.Member(name).Crash() } }

func (w *world) until(what string, ok func() bool) {
	w.t.Helper()
	require.True(w.t, w.RunUntil(2*time.Minute, ok), "waited in vain for %s", what)
}

// settle waits for one view of all who run. Want is that view, or its members
// after a colon, or empty.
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
