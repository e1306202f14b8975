package simulated

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/hlc"
	"github.com/pilha-go/pilha/layers/mesh"
	"github.com/pilha-go/pilha/layers/optimistic"
	"github.com/pilha-go/pilha/layers/quorum"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A cellGroup is simulated register replicas over a mesh.
type cellGroup struct {
	*sim.Sim
	mode      cellMode
	intercept interceptFunc
	founders  []string
	replicas  []*cellReplica // the latest process of each name
}

type cellReplica struct {
	*sim.Node
	regs  *register.Array
	panel *control.Panel
	operator
}

// A cellMode returns the layers that the named process has between the mesh and the registers.
type cellMode func(name string) []stack.Layer

// votes is quorum mode. The servers that it does not name have one vote.
func votes(cfg quorum.Config, weights map[string]int) cellMode {
	return func(name string) []stack.Layer {
		own := cfg // parallel tests share this function
		own.Weight = weights[name]
		return []stack.Layer{quorum.New(own)}
	}
}

// resolving is optimistic mode, in which b has the highest priority.
func resolving(r optimistic.Resolver) cellMode {
	return func(name string) []stack.Layer {
		cfg := optimistic.Config{Resolver: r}
		if name == "b" {
			cfg.Priority = 1
		}
		return []stack.Layer{hlc.New(), optimistic.New(cfg)}
	}
}

func newCellGroup(cfg sim.Config, founders ...string) *cellGroup {
	return &cellGroup{Sim: sim.New(cfg), founders: founders, intercept: passUnchanged}
}

func (w *cellGroup) at(name string) *cellReplica {
	if i := slices.IndexFunc(w.replicas, func(r *cellReplica) bool { return r.Name() == name }); i >= 0 {
		return w.replicas[i]
	}
	return nil
}

func (w *cellGroup) running() []*cellReplica {
	return slices.DeleteFunc(slices.Clone(w.replicas), func(r *cellReplica) bool { return !r.Up() })
}

func (w *cellGroup) start(names ...string) {
	for _, name := range names {
		w.startOne(name)
	}
}

// startOne lets only the first process of a founder found the group.
func (w *cellGroup) startOne(name string) {
	old := w.at(name)
	cfg := mesh.Config{Name: name}
	if old == nil && slices.Contains(w.founders, name) {
		cfg.Expect = len(w.founders)
	}
	r := &cellReplica{regs: register.New(register.Config{Size: 16}), panel: control.New()}
	// A test may set w.intercept after the process has started.
	intercept := func(d layers.Datagram) layers.Datagram { return w.intercept(d) }
	below := []stack.Layer{&interceptor{intercept: intercept}, reliable.New(), mesh.New(cfg)}
	above := []stack.Layer{&r.operator, r.panel, r.regs}
	node, err := w.Start(name, w.founders, slices.Concat(below, w.mode(name), above)...)
	if err != nil {
		panic(err)
	}
	r.Node = node
	if old != nil {
		w.replicas[slices.Index(w.replicas, old)] = r
	} else {
		w.replicas = append(w.replicas, r)
	}
}

func (r *cellReplica) status() control.Status { return r.panel.Status() }

func (r *cellReplica) serving() bool { return r.Up() && r.status().State == view.Serving }

// counting reports whether the replica's vote counts in quorums.
func (r *cellReplica) counting() bool { return r.Up() && r.status().State != view.Joining }

func (r *cellReplica) begin(ops ...register.Op) *register.Call {
	defer r.Wake()
	return r.regs.Submit(context.Background(), ops...)
}

func (r *cellReplica) post(fn func()) {
	_ = r.port.Post(expired, fn) // unless it has stopped
	r.Wake()
}

func (r *cellReplica) force() { r.post(func() { stack.Down(r.port, view.Force{}) }) }

func (r *cellReplica) forget(name string) {
	r.post(func() { stack.Down(r.port, view.Forget{Name: name}) })
}

// unsettled says why the running replicas are not all serving, in each other's reach and equal.
func (w *cellGroup) unsettled() string {
	up := w.running()
	for _, r := range up {
		if s := r.status(); !r.serving() || len(s.View.Members) != len(up) {
			return fmt.Sprintf("%s is %v in %v: %s", r.Name(), s.State, s.View, s.Reason)
		}
		if a, b := up[0].regs.Summary(), r.regs.Summary(); a != b {
			return fmt.Sprintf("%s has %+v, and %s has %+v", up[0].Name(), a, r.Name(), b)
		}
	}
	return ""
}

// awaitSettled runs until the replicas have settled, and reports whether they did within limit.
func (w *cellGroup) awaitSettled(limit time.Duration) bool {
	for end := w.Now() + limit; w.Now() < end; {
		w.Run(200 * time.Millisecond)
		if w.unsettled() == "" {
			return true
		}
	}
	return false
}

// A cellWorld is the harness of one scenario on a cellGroup.
type cellWorld struct {
	*cellGroup
	t *testing.T
}

// cellScenario runs play on a new group for each of several seeds, once the founders serve.
func cellScenario(t *testing.T, mode cellMode, seeds uint64, founders string, play func(w cellWorld)) {
	t.Helper()
	eachSeed(t, seeds, func(t *testing.T, cfg sim.Config) {
		w := cellWorld{newCellGroup(cfg, words(founders)...), t}
		w.mode = mode
		w.start(w.founders...)
		w.settle()
		play(w)
		require.NoError(t, w.Check())
	})
}

func (w cellWorld) settle() {
	w.t.Helper()
	w.awaitSettled(time.Minute)
	require.Empty(w.t, w.unsettled())
}

func (w cellWorld) until(what string, ok func() bool) {
	w.t.Helper()
	require.True(w.t, w.RunUntil(time.Minute, ok), "waited in vain until %s", what)
}

// split cuts the sides off from each other, and lets them notice.
func (w cellWorld) split(sides ...string) {
	w.Heal()
	for i := range sides {
		w.Partition(words(sides[i]), words(strings.Join(sides[:i], " ")))
	}
	w.Run(5 * time.Second)
}

// try makes a call, and waits for it as a client would.
func (w cellWorld) try(at string, op register.Op) register.Result {
	c := w.at(at).begin(op)
	w.RunUntil(10*time.Second, func() bool { return finished(c) })
	return c.Wait(expired)[0]
}

func write(n int64) register.Op { return register.Op{Kind: register.OpWrite, Value: n} }

// expect makes a call on register 0, which must then hold want.
func (w cellWorld) expect(at string, op register.Op, want int64) {
	w.t.Helper()
	require.Equal(w.t, register.Result{Value: want}, w.try(at, op), "at %s", at)
}

func (w cellWorld) set(at string, n int64) {
	w.t.Helper()
	w.expect(at, write(n), n)
}
