package simulated

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/freshness"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// The storms on primary, lazy and preventive mode check these properties by themselves.
const (
	oneMaster     sim.Property = "one master, whose backups have what it answers for"
	keptContracts sim.Property = "bounded staleness"
	repairedOrder sim.Property = "no silent divergence"
)

// stormOf returns a function that runs a seed with the workload that load draws.
func stormOf(load func(r *rand.Rand) workload) func(sim.Config) (*sim.Group, error) {
	return func(cfg sim.Config) (*sim.Group, error) {
		r := rand.New(rand.NewPCG(cfg.Seed, 2))
		w := load(r)
		duration := time.Duration(4+r.IntN(12)) * time.Second
		return runWorkload(cfg, r, w, duration)
	}
}

func TestPrimarySweep(t *testing.T) {
	rare := []string{logevent.PrimaryNewMaster, logevent.RaftElected, logevent.VsyncExcluded}
	sweep(t, *seeds/5, rare, stormOf(func(r *rand.Rand) workload {
		w := &primaryLoad{registerLoad: registerLoad{mode: "primary", below: orderedStack}}
		if r.IntN(4) == 0 {
			w.below = durableStack(1 << 14)
		}
		return w
	}))
}

func TestLazySweep(t *testing.T) {
	rare := []string{logevent.PrimaryNewMaster, logevent.FreshnessRefreshing, logevent.FreshnessReadRefused}
	sweep(t, *seeds/5, rare, stormOf(func(*rand.Rand) workload {
		return &counterLoad{lazy: true}
	}))
}

func TestPreventiveSweep(t *testing.T) {
	rare := []string{
		logevent.TimestampDeliveringByClock,
		logevent.TimestampLate,
		logevent.TimestampRepaired,
	}
	sweep(t, *seeds/5, rare, stormOf(func(r *rand.Rand) workload {
		if r.IntN(4) == 0 { // the bound holds, so all that an order layer promises must
			return &registerLoad{mode: "preventive", below: timestampStack(time.Hour, true)}
		}
		return &counterLoad{maxDelay: pick(r, time.Microsecond, 5*time.Millisecond, 100*time.Millisecond)}
	}))
}

// A primaryLoad is a registerLoad that also checks who answers a write, and when.
type primaryLoad struct {
	registerLoad
	acknowledged map[view.ID]uint64 // how many writes each master has answered
	wasMaster    map[view.ID]bool
	violation    error
}

func (w *primaryLoad) start(g *sim.Group) {
	w.registerLoad.start(g)
	w.wasMaster = map[view.ID]bool{}
	w.acknowledged = map[view.ID]uint64{}
	g.AfterEachStep(func() {
		for _, m := range g.Running() {
			if m.View.Leader().ID == m.ID {
				w.wasMaster[m.ID] = true
			}
		}
		for _, k := range w.calls {
			if finished(k.Call) {
				w.answered(k)
			}
		}
		w.collect()
	})
}

// answered checks, at the moment when a call ends, each write that it has had acknowledged.
func (w *primaryLoad) answered(k *call) {
	master := k.at
	for i, r := range k.Wait(expired) {
		if r.Err != nil || k.ops[i].Kind == register.OpRead || master.LastGroup() != w.group {
			continue
		}
		w.acknowledged[master.ID]++
		if !w.wasMaster[master.ID] {
			w.violation = violationf(oneMaster, w.g.Now(),
				"%s has taken a write, and was never the master", master.Name())
		}
		for _, m := range w.g.Running() {
			applied := w.arrays[m].Summary().Applied
			if master.View.IsMember(m.ID) && applied < w.acknowledged[master.ID] {
				w.violation = violationf(oneMaster, w.g.Now(),
					"%d writes are answered, and %s has %d", w.acknowledged[master.ID], m.Name(), applied)
			}
		}
	}
}

func (w *primaryLoad) finish() error { return errors.Join(w.registerLoad.finish(), w.violation) }

// A counterLoad only adds one to its counters, so a value says how many updates it reflects. In
// preventive mode it also overwrites other registers, whose values depend on the order.
type counterLoad struct {
	lazy     bool
	maxDelay time.Duration

	g         *sim.Group
	arrays    map[*sim.Member]*register.Array
	calls     []*counterCall
	group     view.GroupID    // the first group; only that one is checked
	least     [counters]int64 // the additions that have been acknowledged
	most      [counters]int64 // those, and the additions that may have been applied
	violation error
}

const counters = 4

type counterCall struct {
	*register.Call
	at       *sim.Member
	deadline time.Duration
	keys     []int
	within   *layers.Staleness // nil for an ADD
	least    [counters]int64   // the load's, when the call began
}

func (w *counterLoad) String() string {
	return fmt.Sprintf("counters, lazy %v, max delay %v", w.lazy, w.maxDelay)
}

func (w *counterLoad) start(g *sim.Group) {
	w.g = g
	w.arrays = map[*sim.Member]*register.Array{}
	g.AfterEachStep(func() { w.calls = slices.DeleteFunc(w.calls, w.collect) })
}

func (*counterLoad) stop() {}

func (w *counterLoad) declare(m *sim.Member) []stack.Layer {
	w.arrays[m] = register.New(register.Config{Size: 2 * counters})
	if !w.lazy {
		return timestampStack(w.maxDelay, false)(m, append(modeLayers("preventive"), w.arrays[m])...)
	}
	strategies := []freshness.Config{
		{}, // on demand, which is drawn twice as often
		{},
		{ASAP: true},
		{Every: time.Second},
		{Every: 300 * time.Millisecond, Wait: true},
		{Idle: 50 * time.Millisecond},
		{Keep: layers.Staleness{Versions: new(5), Elements: new(2)}},
		{Keep: layers.Staleness{Age: new(time.Second), Delta: new(uint64(9))}},
	}
	strategy := pick(w.g.Rand(), strategies...)
	return orderedStack(m, append(modeLayers("lazy"), freshness.New(strategy), w.arrays[m])...)
}

func (w *counterLoad) act(m *sim.Member) {
	r := w.g.Rand()
	if !w.lazy {
		w.add(m, r.IntN(counters))
		return
	}
	if r.IntN(2) == 0 {
		bounds := []layers.Staleness{
			{Versions: new(r.IntN(4))},
			{Delta: new(r.Uint64N(4))},
			{Elements: new(r.IntN(2))},
		}
		within := pick(r, bounds...)
		shuffled := r.Perm(counters)
		w.read(m, within, shuffled[:1+r.IntN(counters)]...)
		return
	}
	// Most writers know the master.
	master := w.g.Member(m.View.Leader().Name)
	if master != nil && master.Up() && r.IntN(8) > 0 {
		m = master
	}
	w.add(m, r.IntN(counters))
}

// busy reports whether as many calls are under way as there are clients.
func (w *counterLoad) busy() bool { return len(w.calls) >= 20 }

// track follows a call that has just been made at m.
func (w *counterLoad) track(m *sim.Member, c *counterCall) {
	c.at = m
	c.deadline = w.g.Now() + 15*time.Second
	c.least = w.least
	w.calls = append(w.calls, c)
	m.Wake()
}

func (w *counterLoad) read(m *sim.Member, within layers.Staleness, keys ...int) {
	if w.busy() {
		return
	}
	call := w.arrays[m].SubmitWithin(context.Background(), within, keys...)
	w.track(m, &counterCall{Call: call, keys: keys, within: &within})
}

func (w *counterLoad) add(m *sim.Member, key int) {
	if w.busy() {
		return
	}
	w.most[key]++
	call := w.arrays[m].Submit(context.Background(),
		register.Op{Kind: register.OpAdd, Index: key, Value: 1},
		register.Op{Kind: register.OpWrite, Index: counters + key, Value: w.g.Rand().Int64()})
	w.track(m, &counterCall{Call: call, keys: []int{key}})
}

// collect reports whether a call is over, and if so takes in its results.
func (w *counterLoad) collect(c *counterCall) bool {
	if !finished(c.Call) && c.at.Up() && w.g.Now() < c.deadline {
		return false
	}
	results := c.Wait(expired)
	w.g.Logf("answer at %s for %v: %v", c.at.Name(), c.keys, resultList(results))
	w.record(c, results)
	return true
}

func (w *counterLoad) record(c *counterCall, results []register.Result) {
	err := results[0].Err
	if w.group == 0 && err == nil {
		w.group = c.at.LastGroup()
	}
	key := c.keys[0]
	isAdd := c.within == nil
	if isAdd && errors.Is(err, register.ErrUnavailable) {
		w.most[key]-- // it has certainly not been applied
		return
	}
	if err != nil || c.at.LastGroup() != w.group {
		return
	}
	switch {
	case !isAdd:
		w.checkRead(c, results)
	case w.lazy:
		w.least[key] = max(w.least[key], results[0].Value)
	default:
		w.least[key]++
	}
}

func (w *counterLoad) checkRead(c *counterCall, results []register.Result) {
	if !w.isWithinBound(c, results) {
		w.violation = violationf(keptContracts, w.g.Now(),
			"%s read %v of %v, when %v were answered", c.at.Name(), resultList(results), c.keys, c.least)
	}
}

// isWithinBound compares what a read has returned with what had been acknowledged when it began.
func (w *counterLoad) isWithinBound(c *counterCall, results []register.Result) bool {
	bound := c.within
	staleKeys := 0
	for i, key := range c.keys {
		if results[i].Value > w.most[key] {
			return false
		}
		behind := c.least[key] - results[i].Value
		if bound.Versions != nil && behind > int64(*bound.Versions) {
			return false
		}
		if bound.Delta != nil && behind > int64(*bound.Delta) {
			return false
		}
		if behind > 0 {
			staleKeys++
		}
	}
	return bound.Elements == nil || staleKeys <= *bound.Elements
}

func (w *counterLoad) finish() error {
	w.g.RunUntil(time.Minute, func() bool { return len(w.calls) == 0 })
	running := w.g.Running()
	w.add(w.g.Member(running[0].View.Leader().Name), 0)
	last := w.calls[0]
	w.g.Run(2 * time.Second)
	if err := last.Wait(expired)[0].Err; err != nil {
		return violationf(sim.Progress, w.g.Now(), "%v", err)
	}

	property := repairedOrder
	if w.lazy {
		property = keptContracts
	}
	for _, m := range running {
		for key, r := range w.readCounters(m) {
			lostSome := r.Value < w.least[key] && m.LastGroup() == w.group
			if r.Err != nil || r.Value > w.most[key] || lostSome {
				return violationf(property, w.g.Now(),
					"counter %d at %s is %+v, not from %d to %d", key, m.Name(), r, w.least[key], w.most[key])
			}
		}
	}
	if err := sameState(w.g, func(m *sim.Member) register.Summary { return w.arrays[m].Summary() }); err != nil {
		return violationf(property, w.g.Now(), "%v", err)
	}
	return w.violation
}

// readCounters returns the counters at m. In lazy mode it also has m apply all that it holds back.
func (w *counterLoad) readCounters(m *sim.Member) []register.Result {
	reads := make([]register.Op, counters)
	for key := range reads {
		reads[key].Index = key
	}
	c := w.arrays[m].Submit(context.Background(), reads...)
	if w.lazy {
		fresh := layers.Staleness{Versions: new(0)}
		c = w.arrays[m].SubmitWithin(context.Background(), fresh, 0, 1, 2, 3, 4, 5, 6, 7)
	}
	m.Wake()
	w.g.RunUntil(time.Minute, func() bool { return finished(c) })
	return c.Wait(expired)[:counters]
}
