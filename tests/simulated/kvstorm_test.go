package simulated

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/pilha-go/pilha/apps/kv"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/view"
)

// What a storm on a key-value store checks by itself.
const (
	convergence  sim.Property = "convergence"
	lastWriter   sim.Property = "the last writer wins"
	atomicSwaps  sim.Property = "atomic CAS"
	callDeadline              = 10 * time.Second
)

func TestKVSweep(t *testing.T) {
	sweep(t, *seeds/3, []string{
		"disk: changes to the table were undone",
		"kv: a master was lost with a request",
		"mesh: forgetting a server",
		"mesh: the group's feature level has risen",
		"partition: handing a partition over",
		"repair: a read has found a difference",
		"repair: checksums differ",
		"repair: purged tombstones",
	}, kvWeather)
}

// A kvStorm is random faults under random calls.
//
// An orderly one has servers join, leave and crash, and links that are slow or reset, but
// nobody is taken for lost who is not. Every read and CAS is then checked. A rough one adds
// partitions and pauses, and only what is left in the end is checked.
type kvStorm struct {
	*store
	rough, skewed bool
	names         []string
	weatherman
	spare   map[string]bool // it has stopped with nothing that others lack
	leaver  *kvServer       // the last that was told to leave
	history kvHistory
	open    []*kvCall
	counter int // as last seen
}

type kvCall struct {
	*kv.Call
	at     *kvServer
	events []*kvEvent
}

func kvWeather(cfg sim.Config) (*kvStorm, error) {
	w := &kvStorm{store: newStore(cfg, storage(cfg.Seed%3)), rough: cfg.Seed/3%3 > 0, spare: map[string]bool{}}
	r := w.Rand()
	w.world = w.Sim
	w.names, w.skewed = words("a b c d e f")[:2+r.IntN(5)], r.IntN(2) == 0
	w.seeds, w.mesh.Expect = w.names, len(w.names)
	w.partition.Partitions, w.partition.Redundancy = 1+r.IntN(8), 2+r.IntN(2)
	w.repair.KeepDeleted = []time.Duration{time.Millisecond, time.Second, 0}[r.IntN(3)]
	w.Logf("%v, rough %v, %+v, %+v", w.storage, w.rough, w.partition, w.repair)
	for _, name := range w.names {
		if cfg.Seed%4 == 0 && r.IntN(2) == 0 {
			w.MaxLevel(name, level.First)
		}
		w.boot(name)
	}
	if err := w.rest(); err != nil {
		return w, err
	}
	w.AfterEachStep(w.collect)
	w.issue(w.servers[0], setOp(counterKey, "0"))
	w.Run(time.Second)
	w.repeat(60*time.Millisecond, w.call)
	w.repeat(time.Duration(1+r.IntN(4))*time.Second, w.fault)
	w.Run(time.Duration(10+r.IntN(20)) * time.Second)
	w.calm = true
	w.Run(callDeadline + time.Second)
	if err := w.rest(); err != nil {
		return w, err
	}
	final := []kv.Op{getOp(counterKey)}
	for key := range stormKeys {
		final = append(final, getOp(strconv.Itoa(key)))
	}
	w.history.finalFrom = len(w.history.events)
	w.issue(w.servers[0], final...)
	w.Run(time.Second)
	if err := w.Check(); err != nil {
		return w, err
	}
	return w, w.history.check(w.rough, w.skewed)
}

func (w *kvStorm) boot(name string) {
	if w.skewed {
		w.Skew(name, time.Duration(w.Rand().IntN(3)-1)*w.Between(0, time.Hour))
	}
	if w.server(name) != nil {
		w.MaxLevel(name, level.Latest) // a restart upgrades it
	}
	var refused *view.RefusedError
	if s := w.server(name); s != nil && errors.As(s.Err(), &refused) && refused.Forgotten {
		w.Disk(name).Wipe()
	}
	if len(w.servers) == len(w.names) {
		w.mesh.Expect = 0 // the group has been founded
	}
	w.start(name)
}

// rest starts all servers, and waits for them to converge.
func (w *kvStorm) rest() error {
	if !w.await(time.Minute, func() bool {
		for _, s := range w.servers {
			if !s.Up() && w.Check() == nil {
				w.boot(s.Name())
			}
		}
		return w.Check() != nil || w.unsettled() == ""
	}) {
		return &sim.Violation{Property: convergence, At: w.Now(), Detail: w.unsettled()}
	}
	return w.Check()
}

// expendable reports whether, by what the servers say, one can vanish and take no record with it.
func (w *kvStorm) expendable() bool {
	isMissed := func(s *kvServer) bool { return !s.Up() && !w.spare[s.Name()] }
	isLeaving := w.leaver != nil && w.leaver.Up() // it still counts as a holder, and will soon be none
	if w.disturbed > 0 || isLeaving || slices.ContainsFunc(w.servers, isMissed) {
		return false
	}
	return len(w.running()) > 1 && w.misplaced() == ""
}

func (w *kvStorm) fault() {
	r := w.Rand()
	order := r.Perm(len(w.servers))
	s, o := w.servers[order[0]], w.servers[order[1]]
	a, b := s.Name(), o.Name()
	kinds := 6
	if w.rough {
		kinds = 12
	}
	switch kind := r.IntN(kinds); {
	case !s.Up() && kind == 0 && w.spare[a]:
		o.forget(a)
	case !s.Up():
		w.boot(a)
	case kind <= 2:
		// One that syncs keeps all that it has answered for, though it may be out of reach.
		if w.spare[a] = w.expendable(); !w.spare[a] && (!w.rough || w.storage != onDiskSynced) {
			return
		}
		w.spare[a] = w.spare[a] && !w.rough // a partition may yet leave it alone with a write
		if kind == 0 && !w.rough {
			w.leaver = s
			w.during(s.Leave, func() {})
		} else {
			s.Crash()
		}
		w.After(w.Between(0, 6*time.Second), func() {
			if w.server(a) == s && !s.Up() {
				w.boot(a)
			}
		})
	case kind <= 4:
		w.slow(a, b)
	case kind == 5:
		w.Disk(a).Slow(w.Between(time.Millisecond, 30*time.Millisecond))
	case kind == 6 && w.storage != inMemory:
		w.during(func() { w.Disk(a).Stall(true) }, func() { w.Disk(a).Stall(false) })
	default:
		w.disturb(s.Node, b, w.names)
	}
}

const (
	stormKeys  = 24
	counterKey = "counter"
)

func (w *kvStorm) call() {
	r := w.Rand()
	s := w.servers[r.IntN(len(w.servers))]
	if !s.serving() {
		return
	}
	if r.IntN(4) == 0 {
		for _, rival := range w.servers { // all at once, in case that they differ on the master
			if rival.serving() {
				w.issue(rival, casOp(counterKey, strconv.Itoa(w.counter), strconv.Itoa(w.counter+1)), getOp(counterKey))
			}
		}
		return
	}
	var ops []kv.Op
	for range 1 + r.IntN(3) {
		// Some keys are seldom written, so that a write which is lost stays lost.
		key := strconv.Itoa(r.IntN(1 + r.IntN(stormKeys)))
		switch kind := r.IntN(6); {
		case kind < 3:
			ops = append(ops, getOp(key))
		case kind < 5:
			ops = append(ops, setOp(key, fmt.Sprint("v", len(w.history.events)+len(ops))))
		default:
			ops = append(ops, delOp(key))
		}
	}
	w.issue(s, ops...)
}

func (w *kvStorm) issue(s *kvServer, ops ...kv.Op) {
	c := &kvCall{at: s}
	for _, op := range ops {
		c.events = append(c.events, &kvEvent{Op: op, number: len(w.history.events) + len(c.events), at: s, began: w.Now(), ended: math.MaxInt64})
	}
	c.Call, w.history.events, w.open = s.begin(ops...), append(w.history.events, c.events...), append(w.open, c)
}

func (w *kvStorm) collect() {
	w.open = slices.DeleteFunc(w.open, func(c *kvCall) bool {
		if c.at.Up() && !ended(c.Call) && w.Now()-c.events[0].began < callDeadline {
			return false
		}
		for i, result := range c.Wait(expired) {
			e := c.events[i]
			if e.Result = result; result.Err == nil {
				e.ended = w.Now()
			}
			if n, err := strconv.Atoi(string(result.Value)); err == nil {
				w.counter = n
			}
			w.Logf("%v", e)
		}
		return true
	})
}
