package simulated

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/pilha-go/pilha/apps/kv"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/view"
)

// A storm on a key-value store checks these properties by itself.
const (
	convergence sim.Property = "convergence"
	lastWriter  sim.Property = "the last writer wins"
	atomicSwaps sim.Property = "atomic CAS"
)

// callDeadline is how long the clients of a storm on a mesh wait for an answer.
const callDeadline = 10 * time.Second

func TestKVSweep(t *testing.T) {
	sweep(t, *seeds/3, []string{
		logevent.DiskChangesUndone,
		logevent.KVMasterLost,
		logevent.MeshForgetting,
		logevent.MeshLevelRisen,
		logevent.PartitionHandingOver,
		logevent.RepairReadRepair,
		logevent.RepairChecksumsDiffer,
		logevent.RepairPurged,
	}, runKVStorm)
}

// A kvStorm is random faults under random calls, on a key-value store.
//
// In a mild storm, servers join, leave and crash, and links are slow or reset, but no running
// server is suspected. Every read and CAS is then checked. A rough storm adds partitions and
// pauses, and only what is left in the end is checked.
type kvStorm struct {
	*kvGroup
	nemesis
	rough  bool
	skewed bool // the servers' clocks are up to an hour off
	names  []string

	redundant map[string]bool // the server has stopped with nothing that the others lack
	leaver    *kvServer       // the last server that was told to leave

	history kvHistory
	open    []*kvCall // the calls that have not ended
	counter int       // the value of counterKey that was last seen
}

type kvCall struct {
	*kv.Call
	at     *kvServer
	events []*kvEvent
}

func runKVStorm(cfg sim.Config) (*kvStorm, error) {
	w := &kvStorm{
		kvGroup:   newKVGroup(cfg, storage(cfg.Seed%3)),
		rough:     cfg.Seed/3%3 > 0,
		redundant: map[string]bool{},
	}
	r := w.Rand()
	w.sim = w.Sim
	w.names = words("a b c d e f")[:2+r.IntN(5)]
	w.skewed = r.IntN(2) == 0
	w.seeds = w.names
	w.mesh.Expect = len(w.names)
	w.partition.Partitions = 1 + r.IntN(8)
	w.partition.Redundancy = 2 + r.IntN(2)
	w.repair.KeepDeleted = pick(r, time.Millisecond, time.Second, 0)
	w.Logf("%v, rough %v, %+v, %+v", w.storage, w.rough, w.partition, w.repair)
	for _, name := range w.names {
		if cfg.Seed%4 == 0 && r.IntN(2) == 0 {
			w.MaxLevel(name, level.First)
		}
		w.boot(name)
	}
	if err := w.awaitConvergence(); err != nil {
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
	if err := w.awaitConvergence(); err != nil {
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

// boot starts a server, as an operator would.
func (w *kvStorm) boot(name string) {
	if w.skewed {
		sign := pick(w.Rand(), -1, 0, 1)
		w.Skew(name, time.Duration(sign)*w.Between(0, time.Hour))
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

// awaitConvergence starts all servers, and waits for them to converge.
func (w *kvStorm) awaitConvergence() error {
	converged := w.await(time.Minute, func() bool {
		for _, s := range w.servers {
			if !s.Up() && w.Check() == nil {
				w.boot(s.Name())
			}
		}
		return w.Check() != nil || w.unsettled() == ""
	})
	if !converged {
		return &sim.Violation{Property: convergence, At: w.Now(), Detail: w.unsettled()}
	}
	return w.Check()
}

// expendable reports whether, by what the servers say, one can vanish and take no record with it.
func (w *kvStorm) expendable() bool {
	isMissed := func(s *kvServer) bool { return !s.Up() && !w.redundant[s.Name()] }
	isLeaving := w.leaver != nil && w.leaver.Up() // it still counts as a holder, and will soon be none
	if w.activeFaults > 0 || isLeaving || slices.ContainsFunc(w.servers, isMissed) {
		return false
	}
	return len(w.running()) > 1 && w.misplaced() == ""
}

// fault injects one random fault, or deals with a server that has stopped.
func (w *kvStorm) fault() {
	r := w.Rand()
	shuffled := r.Perm(len(w.servers))
	victim := w.servers[shuffled[0]]
	other := w.servers[shuffled[1]]
	name := victim.Name()
	kinds := 6
	if w.rough {
		kinds = 12
	}
	kind := r.IntN(kinds)
	switch {
	case !victim.Up() && kind == 0 && w.redundant[name]:
		other.forget(name)
	case !victim.Up():
		w.boot(name)
	case kind <= 2:
		cleanly := kind == 0 && !w.rough
		w.stopForAWhile(victim, cleanly)
	case kind <= 4:
		w.mildFault(name, other.Name())
	case kind == 5:
		w.Disk(name).Slow(w.Between(time.Millisecond, 30*time.Millisecond))
	case kind == 6 && w.storage != inMemory:
		w.temporarily(func() { w.Disk(name).Stall(true) }, func() { w.Disk(name).Stall(false) })
	default:
		w.anyFault(victim.Node, other.Name(), w.names)
	}
}

// stopForAWhile stops a server and restarts it later, unless that could lose a record.
func (w *kvStorm) stopForAWhile(s *kvServer, cleanly bool) {
	name := s.Name()
	expendable := w.expendable()
	// In a rough storm, a partition may yet leave the server alone with a write.
	w.redundant[name] = expendable && !w.rough
	// A server that syncs keeps all that it has answered for. Those records are out of reach while it
	// is down, which only the checks of a rough storm allow.
	keepsItsRecords := w.rough && w.storage == onDiskSynced
	if !expendable && !keepsItsRecords {
		return
	}

	if cleanly {
		w.leaver = s
		w.temporarily(s.Leave, func() {})
	} else {
		s.Crash()
	}
	w.After(w.Between(0, 6*time.Second), func() {
		if w.server(name) == s && !s.Up() {
			w.boot(name)
		}
	})
}

const (
	stormKeys  = 24
	counterKey = "counter"
)

func (w *kvStorm) call() {
	r := w.Rand()
	s := pick(r, w.servers...)
	if !s.serving() {
		return
	}
	if r.IntN(4) == 0 {
		for _, rival := range w.servers { // all at once, in case they differ on who the master is
			if rival.serving() {
				increment := casOp(counterKey, strconv.Itoa(w.counter), strconv.Itoa(w.counter+1))
				w.issue(rival, increment, getOp(counterKey))
			}
		}
		return
	}
	var ops []kv.Op
	for range 1 + r.IntN(3) {
		// Some keys are seldom written, so that a write which is lost stays lost.
		key := strconv.Itoa(r.IntN(1 + r.IntN(stormKeys)))
		kind := r.IntN(6)
		switch {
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
		e := &kvEvent{Op: op, number: len(w.history.events), at: s, began: w.Now(), ended: never}
		c.events = append(c.events, e)
		w.history.events = append(w.history.events, e)
	}
	c.Call = s.begin(ops...)
	w.open = append(w.open, c)
}

// collect records the calls that have ended, and gives up those that are late.
func (w *kvStorm) collect() {
	w.open = slices.DeleteFunc(w.open, func(c *kvCall) bool {
		if c.at.Up() && !ended(c.Call) && w.Now()-c.events[0].began < callDeadline {
			return false
		}
		for i, result := range c.Wait(expired) {
			e := c.events[i]
			e.Result = result
			if result.Err == nil {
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
