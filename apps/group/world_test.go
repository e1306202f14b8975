package group

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/layers/causal"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/layers/statetransfer"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder/raft"
	"github.com/pilha-go/pilha/totalorder/sequencer"
	"github.com/pilha-go/pilha/view"
)

// A world runs Groups or Replicas in the simulator. The programs on top of them are goroutines. Between
// two steps of the simulation they run until all are blocked, so a deadlock shows as a lack of progress.
type world struct {
	*sim.Group
	t    *testing.T
	kind string

	groups   map[string]*Group
	replicas map[string]*Replica[int]
	machine  func(name string) Machine[int] // nil for a world of Groups
}

var (
	orderedKinds = []string{"total", "durable"}
	allKinds     = []string{"fifo", "causal", "total", "durable"}
)

// simulate runs a scenario on each kind of stack, with a few seeds.
func simulate(t *testing.T, kinds []string, seeds uint64, scenario func(*world)) {
	for _, kind := range kinds {
		for seed := range seeds {
			t.Run(fmt.Sprint(kind, "/", seed), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					w := &world{t: t, kind: kind, groups: map[string]*Group{}, replicas: map[string]*Replica[int]{}}
					w.Group = sim.NewGroup(sim.Config{Seed: seed}, w.declare)
					defer w.crashAll()
					w.every(time.Millisecond, w.runPrograms)
					scenario(w)
					require.NoError(t, w.Check())
				})
			})
		}
	}
}

func (w *world) declare(m *sim.Member) []stack.Layer {
	c := m.Command
	below := []stack.Layer{reliable.New()}
	inMemory := vsync.New(vsync.Config{Name: c.Name, Expect: c.Expect})
	switch w.kind {
	case "fifo":
		below = append(below, inMemory, m.CastTap())
	case "causal":
		below = append(below, inMemory, causal.New(), m.CastTap())
	case "total":
		below = append(below, inMemory, sequencer.New(), statetransfer.New(), m.OrderTap())
	case "durable":
		onDisk := raft.New(raft.Config{Name: c.Name, Expect: c.Expect, LogSize: w.logSize()})
		below = append(below, m.Disk(), onDisk, statetransfer.New(), m.OrderTap())
	}
	if w.machine != nil {
		r := newReplica(w.machine(c.Name))
		w.replicas[c.Name] = r
		return r.assemble(below, replicaLayer[int]{r})
	}
	g := &Group{}
	w.groups[c.Name] = g
	return g.assemble(below, groupLayer{g})
}

// logSize is small for Replicas, so that they replay from snapshots taken all along the way.
func (w *world) logSize() int {
	if w.machine != nil {
		return 8 << 10
	}
	return 0
}

func (w *world) runPrograms() {
	synctest.Wait()
	for _, m := range w.Running() {
		m.Wake()
	}
}

func (w *world) every(period time.Duration, fn func()) {
	w.After(period, func() {
		fn()
		w.every(period, fn)
	})
}

func (w *world) crashAll() {
	for _, m := range w.Running() {
		m.Crash()
	}
}

func (w *world) found(names string) {
	w.StartAll(strings.Fields(names)...)
	w.settle()
}

func (w *world) settle() {
	w.t.Helper()
	require.True(w.t, w.Settle(time.Minute), "the group has not settled")
	synctest.Wait()
}

func (w *world) restart(name string) { w.Start(w.Member(name).Command) }

// until runs the simulation until done is true, which is asked while the programs are blocked.
func (w *world) until(limit time.Duration, what string, done func() bool) {
	w.t.Helper()
	for end := w.Now() + limit; ; w.Run(5 * time.Millisecond) {
		synctest.Wait()
		if done() {
			return
		}
		require.Less(w.t, w.Now(), end, "waited in vain for %s", what)
	}
}

// leader returns the name of the leader of a settled group, and the names of the others.
func (w *world) leader() (leader string, others []string) {
	v := w.Running()[0].View
	for _, m := range v.Members {
		if m != v.Leader() {
			others = append(others, m.Name)
		}
	}
	return v.Leader().Name, others
}

func (w *world) id(name string) view.ID { return w.Member(name).ID }

// A job is a call of a program, which runs beside the simulation.
type job struct {
	done chan struct{}
	err  error
}

func begin(fn func() error) *job {
	j := &job{done: make(chan struct{})}
	go func() {
		defer close(j.done)
		j.err = fn()
	}()
	return j
}

func (j *job) isDone() bool {
	select {
	case <-j.done:
		return true
	default:
		return false
	}
}

// await returns the error of a job, which must end within limit.
func (w *world) await(limit time.Duration, j *job) error {
	w.t.Helper()
	w.until(limit, "a call to return", j.isDone)
	return j.err
}
