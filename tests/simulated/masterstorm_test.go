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
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/freshness"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// What the storms on the other modes with views check by themselves.
const (
	oneMaster     sim.Property = "one master, whose backups have what it answers for"
	keptContracts sim.Property = "bounded staleness"
	repairedOrder sim.Property = "no silent divergence"
)

func stormOf(load func(r *rand.Rand) workload) func(sim.Config) (*sim.Group, error) {
	return func(cfg sim.Config) (*sim.Group, error) {
		r := rand.New(rand.NewPCG(cfg.Seed, 2))
		return endure(cfg, r, load(r), time.Duration(4+r.IntN(12))*time.Second)
	}
}

func TestPrimarySweep(t *testing.T) {
	sweep(t, *seeds/5, []string{"primary: a new master", "raft: elected", "vsync: excluded from the group; will rejoin"}, stormOf(func(r *rand.Rand) workload {
		w := &primaryLoad{registerLoad: registerLoad{mode: "primary", below: orderedStack}}
		if r.IntN(4) == 0 {
			w.below = durableStack(1 << 14)
		}
		return w
	}))
}

func TestLazySweep(t *testing.T) {
	sweep(t, *seeds/5, []string{"primary: a new master", "freshness: refreshing for a read", "freshness: refused a read"}, stormOf(func(*rand.Rand) workload {
		return &counterLoad{lazy: true}
	}))
}

func TestPreventiveSweep(t *testing.T) {
	rare := []string{"timestamp: delivering by the clock", "timestamp: a message is late", "timestamp: repaired the order"}
	sweep(t, *seeds/5, rare, stormOf(func(r *rand.Rand) workload {
		if r.IntN(4) == 0 { // the bound holds, so all that an order layer promises must
			return &registerLoad{mode: "preventive", below: timestampStack(time.Hour, true)}
		}
		return &counterLoad{maxDelay: []time.Duration{time.Microsecond, 5 * time.Millisecond, 100 * time.Millisecond}[r.IntN(3)]}
	}))
}

// A primaryLoad also checks who answers a write, and when.
type primaryLoad struct {
	registerLoad
	acknowledged map[view.ID]uint64 // by each master
	led          map[view.ID]bool
	violation    error
}

func (w *primaryLoad) start(g *sim.Group) {
	w.registerLoad.start(g)
	w.led, w.acknowledged = map[view.ID]bool{}, map[view.ID]uint64{}
	g.AfterEachStep(func() {
		for _, m := range g.Running() {
			w.led[m.ID] = w.led[m.ID] || m.View.Leader().ID == m.ID
		}
		for _, k := range w.calls {
			if finished(k.Call) {
				w.answered(k)
			}
		}
		w.collect()
	})
}

func (w *primaryLoad) answered(k *call) {
	for i, r := range k.Wait(expired) {
		if r.Err != nil || k.ops[i].Kind == register.OpRead || k.at.LastGroup() != w.group {
			continue
		}
		if w.acknowledged[k.at.ID]++; !w.led[k.at.ID] {
			w.violation = &sim.Violation{Property: oneMaster, At: w.g.Now(), Detail: k.at.Name() + " has taken a write, and was never the master"}
		}
		for _, m := range w.g.Running() {
			if applied := w.arrays[m].Summary().Applied; k.at.View.IsMember(m.ID) && applied < w.acknowledged[k.at.ID] {
				w.violation = &sim.Violation{Property: oneMaster, At: w.g.Now(), Detail: fmt.Sprintf("%d writes are answered, and %s has %d", w.acknowledged[k.at.ID], m.Name(), applied)}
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
	group     view.GroupID    // the first; only that one is checked
	least     [counters]int64 // acknowledged
	most      [counters]int64 // or perhaps applied
	violation error
}

const counters = 4

type counterCall struct {
	*register.Call
	at       *sim.Member
	deadline time.Duration
	keys     []int
	within   *layers.Staleness // nil for an ADD
	least    [counters]int64   // when it began
}

func (w *counterLoad) String() string {
	return fmt.Sprintf("counters, lazy %v, max delay %v", w.lazy, w.maxDelay)
}

func (w *counterLoad) start(g *sim.Group) {
	w.g, w.arrays = g, map[*sim.Member]*register.Array{}
	g.AfterEachStep(func() { w.calls = slices.DeleteFunc(w.calls, w.collect) })
}

func (*counterLoad) stop() {}

func (w *counterLoad) declare(m *sim.Member) []stack.Layer {
	if w.arrays[m] = register.New(register.Config{Size: 2 * counters}); !w.lazy {
		return timestampStack(w.maxDelay, false)(m, append(modeLayers("preventive"), w.arrays[m])...)
	}
	strategies := []freshness.Config{
		{}, {}, {ASAP: true}, {Every: time.Second}, {Every: 300 * time.Millisecond, Wait: true}, {Idle: 50 * time.Millisecond},
		{Keep: layers.Staleness{Versions: new(5), Elements: new(2)}}, {Keep: layers.Staleness{Age: new(time.Second), Delta: new(uint64(9))}},
	}
	return orderedStack(m, append(modeLayers("lazy"), freshness.New(strategies[w.g.Rand().IntN(len(strategies))]), w.arrays[m])...)
}

func (w *counterLoad) act(m *sim.Member) {
	r := w.g.Rand()
	if master := w.g.Member(m.View.Leader().Name); w.lazy && r.IntN(2) == 0 {
		within := []layers.Staleness{{Versions: new(r.IntN(4))}, {Delta: new(r.Uint64N(4))}, {Elements: new(r.IntN(2))}}[r.IntN(3)]
		w.read(m, within, r.Perm(counters)[:1+r.IntN(counters)]...)
		return
	} else if w.lazy && master != nil && master.Up() && r.IntN(8) > 0 {
		m = master
	}
	w.add(m, r.IntN(counters))
}

func (w *counterLoad) file(m *sim.Member, c *counterCall, begin func() *register.Call) {
	if len(w.calls) < 20 {
		c.Call, c.at, c.deadline, c.least = begin(), m, w.g.Now()+15*time.Second, w.least
		w.calls = append(w.calls, c)
		m.Wake()
	}
}

func (w *counterLoad) read(m *sim.Member, within layers.Staleness, keys ...int) {
	w.file(m, &counterCall{keys: keys, within: &within}, func() *register.Call { return w.arrays[m].SubmitWithin(context.Background(), within, keys...) })
}

func (w *counterLoad) add(m *sim.Member, key int) {
	w.file(m, &counterCall{keys: []int{key}}, func() *register.Call {
		w.most[key]++
		return w.arrays[m].Submit(context.Background(), register.Op{Kind: register.OpAdd, Index: key, Value: 1},
			register.Op{Kind: register.OpWrite, Index: counters + key, Value: w.g.Rand().Int64()})
	})
}

func (w *counterLoad) collect(c *counterCall) bool {
	if !finished(c.Call) && c.at.Up() && w.g.Now() < c.deadline {
		return false
	}
	results, key := c.Wait(expired), c.keys[0]
	w.g.Logf("answer at %s for %v: %v", c.at.Name(), c.keys, resultList(results))
	if w.group == 0 && results[0].Err == nil {
		w.group = c.at.LastGroup()
	}
	switch err := results[0].Err; {
	case c.within == nil && errors.Is(err, register.ErrUnavailable):
		w.most[key]--
	case err != nil || c.at.LastGroup() != w.group:
	case c.within == nil && w.lazy:
		w.least[key] = max(w.least[key], results[0].Value)
	case c.within == nil:
		w.least[key]++
	default:
		w.checkRead(c, results)
	}
	return true
}

func (w *counterLoad) checkRead(c *counterCall, results []register.Result) {
	stale, ok := 0, true
	for i, key := range c.keys {
		behind := c.least[key] - results[i].Value
		if behind > 0 {
			stale++
		}
		ok = ok && results[i].Value <= w.most[key] &&
			(c.within.Versions == nil || behind <= int64(*c.within.Versions)) && (c.within.Delta == nil || behind <= int64(*c.within.Delta))
	}
	if !ok || c.within.Elements != nil && stale > *c.within.Elements {
		w.violation = &sim.Violation{Property: keptContracts, At: w.g.Now(), Detail: fmt.Sprintf("%s read %v of %v, when %v were answered", c.at.Name(), resultList(results), c.keys, c.least)}
	}
}

func (w *counterLoad) finish() error {
	idle := func() bool { return len(w.calls) == 0 }
	w.g.RunUntil(time.Minute, idle)
	running, property := w.g.Running(), repairedOrder
	w.add(w.g.Member(running[0].View.Leader().Name), 0)
	last := w.calls[0]
	w.g.Run(2 * time.Second)
	if err := last.Wait(expired)[0].Err; err != nil {
		return &sim.Violation{Property: sim.Progress, At: w.g.Now(), Detail: err.Error()}
	}
	for _, m := range running {
		c := w.arrays[m].Submit(context.Background(), register.Op{}, register.Op{Index: 1}, register.Op{Index: 2}, register.Op{Index: 3})
		if w.lazy {
			c, property = w.arrays[m].SubmitWithin(context.Background(), layers.Staleness{Versions: new(0)}, 0, 1, 2, 3, 4, 5, 6, 7), keptContracts
		}
		m.Wake()
		w.g.RunUntil(time.Minute, func() bool { return finished(c) })
		for key, r := range c.Wait(expired)[:counters] {
			if r.Err != nil || r.Value > w.most[key] || r.Value < w.least[key] && m.LastGroup() == w.group {
				return &sim.Violation{Property: property, At: w.g.Now(), Detail: fmt.Sprintf("counter %d at %s is %+v, not from %d to %d", key, m.Name(), r, w.least[key], w.most[key])}
			}
		}
	}
	if err := sameState(w.g, func(m *sim.Member) register.Summary { return w.arrays[m].Summary() }); err != nil {
		return &sim.Violation{Property: property, At: w.g.Now(), Detail: err.Error()}
	}
	return w.violation
}
