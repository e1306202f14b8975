package simulated

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/graph"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers/certify"
	"github.com/pilha-go/pilha/layers/propagation"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/transaction"
	"github.com/pilha-go/pilha/view"
)

func TestGraphSweep(t *testing.T) {
	rare := []string{
		logevent.CertifyCollecting,
		crashAt + logevent.CertifyCollecting,
		logevent.TransferRestored,
		logevent.RaftLoadingSnapshot,
	}
	sweep(t, *seeds/4, rare, func(cfg sim.Config) (*sim.Group, error) {
		level := levels[max(0, int(cfg.Seed%5)-2)] // three seeds in five are serializable
		return runGraphStorm(cfg, level, false)
	})
}

func TestThePrecedenceGraphShowsWriteSkew(t *testing.T) {
	t.Parallel()
	var err error
	for seed := uint64(1); err == nil && seed <= 100; seed++ {
		_, err = runGraphStorm(sim.Config{Seed: seed}, transaction.Snapshot, true)
	}
	require.ErrorContains(t, err, errCycle.Error())
}

// runGraphStorm runs transactions at a level. With asSerializable, their history must be
// serializable even if the level does not promise that.
func runGraphStorm(cfg sim.Config, level transaction.Level, asSerializable bool) (*sim.Group, error) {
	r := rand.New(rand.NewPCG(cfg.Seed, 2))
	w := &graphLoad{below: orderedStack}
	w.history = pick(r, 0, 0, 2<<10)
	w.maxOpen = pick(r, 0, time.Second)
	w.level = level
	w.serializable = asSerializable || level == transaction.Serializable
	if cfg.Seed%2 == 0 {
		w.below = durableStack(1 << (10 + 2*r.IntN(4)))
	}
	g, err := runWorkload(cfg, r, w, time.Duration(4+r.IntN(12))*time.Second)
	var violation *sim.Violation
	if err != nil && !errors.As(err, &violation) {
		err = &sim.Violation{Property: isolation, At: g.Now(), Detail: err.Error()}
	}
	return g, err
}

// isolation is all that a graphLoad checks by itself.
const isolation sim.Property = "isolation"

// A graphLoad is random transactions, a few at a time on each replica, on a small graph.
type graphLoad struct {
	below   order
	history int
	maxOpen time.Duration
	graphHistory

	g      *sim.Group
	dbs    map[*sim.Member]*graph.DB
	open   map[*sim.Member][]*graphRun
	groups map[view.GroupID]bool // in which something was committed
	split  bool                  // two transactions have had one position
}

func (w *graphLoad) String() string { return fmt.Sprint("a graph, ", w.level) }

func (w *graphLoad) start(g *sim.Group) {
	w.g = g
	w.dbs = map[*sim.Member]*graph.DB{}
	w.open = map[*sim.Member][]*graphRun{}
	w.groups = map[view.GroupID]bool{}
}

func (w *graphLoad) declare(m *sim.Member) []stack.Layer {
	w.dbs[m] = graph.New(graph.Config{MaxOpen: w.maxOpen})
	certifier := certify.New(certify.Config{MaxHistory: w.history})
	return w.below(m, propagation.Atomic(), certifier, commitTap{w, m}, w.dbs[m])
}

// A commitTap notes each transaction's position, by the stamp in its update.
type commitTap struct {
	*graphLoad
	m *sim.Member
}

var stamp = regexp.MustCompile(`<(\d+)>`)

func (t commitTap) Attach(p *stack.Port) error {
	stack.OnUp(p, func(c transaction.Committed) {
		n, _ := strconv.Atoi(string(stamp.FindSubmatch(c.Update)[1]))
		t.groups[t.m.LastGroup()] = true
		if at := int(c.Position); at == len(t.committed)+1 {
			t.committed = append(t.committed, t.runs[n])
		} else if at > len(t.committed) || t.committed[at-1] != t.runs[n] {
			t.split = true
		}
		stack.Up(p, c)
	})
	return nil
}

func (w *graphLoad) randomOp() graphOp {
	r := w.g.Rand()
	one := func(of string) string { return pick(r, words(of)...) }
	node := func() string { return one("m n o p q r") }
	edge := func() string { return one("e f g h i j k l r") }
	typ := one("S T")
	value := one("1 2 3 null")
	ops := []graphOp{
		{"NODE", node(), one("A B A:B"), value},
		{"NODE", node(), "A", value},
		{"EDGE", edge(), node(), typ, node()},
		{"EDGE", edge(), node(), typ, node()},
		{"EDGE", edge(), node(), typ, node()},
		{"SET", node(), "v", value},
		{"SET", edge(), "v", value},
		{"DELETE", one(node() + " " + edge())},
		{"GET", node()},
		{"GET", edge()},
		{"OUT", node()},
		{"IN", node(), typ},
		{"PATH", node(), node()},
		{"FIND", one("A B")},
		{"FIND", one("A B"), "v", value},
	}
	return pick(r, ops...)
}

func (w *graphLoad) act(m *sim.Member) {
	r := w.g.Rand()
	db := w.dbs[m]
	hasEnded := func(t *graphRun) bool { return t.pending != nil && closed(t.pending.Done()) }
	w.open[m] = slices.DeleteFunc(w.open[m], hasEnded)

	// A replica has three clients. One without a transaction begins one, and the others go on.
	i := r.IntN(3)
	if i >= len(w.open[m]) {
		if tx, err := db.Begin(expired, w.level); err == nil {
			t := &graphRun{tx: tx, number: len(w.runs), snapshot: int(db.Summary().Applied)}
			w.runs = append(w.runs, t)
			w.open[m] = append(w.open[m], t)
		}
		return
	}
	t := w.open[m][i]
	for n := 1 + r.IntN(3); n > 0 && t.pending == nil; n-- {
		op := w.randomOp()
		if r.IntN(5) > 0 {
			t.steps = append(t.steps, step{op, op.on(t.tx), int(db.Summary().Applied)})
			w.g.Logf("transaction %d at %s: %v", t.number, m.Name(), t.steps[len(t.steps)-1])
		} else {
			t.submit(m)
		}
	}
}

// submit asks for the commit. It first stamps the update with the transaction's number, by creating
// and deleting a node that is named after it.
func (t *graphRun) submit(m *sim.Member) {
	if t.wrote() {
		id := fmt.Sprintf("<%d>", t.number)
		_ = cmp.Or(t.tx.Create(graph.Item{ID: id}), t.tx.Delete(id)) // an error shows again in the commit
	}
	t.pending = t.tx.Submit(context.Background())
	m.Wake()
}

func (w *graphLoad) stop() {
	for _, t := range w.runs {
		t.tx.Abort()
	}
}

func (w *graphLoad) finish() error {
	w.g.Run(time.Second)
	for i, m := range w.g.Running() {
		tx, err := w.dbs[m].Begin(expired, w.level)
		if err != nil {
			return err
		}
		op := graphOp{"NODE", fmt.Sprint("calm", i), "C"}
		at := int(w.dbs[m].Summary().Applied)
		t := &graphRun{tx: tx, number: len(w.runs), snapshot: at, steps: []step{{op, op.on(tx), at}}}
		w.runs = append(w.runs, t)
		t.submit(m)
		w.g.RunUntil(time.Minute, func() bool { return closed(t.pending.Done()) })
		if err := t.pending.Wait(expired); err != nil {
			return violationf(sim.Progress, w.g.Now(), "%s in the calm: %v", m.Name(), err)
		}
	}
	w.g.Run(2 * time.Second)
	if err := sameState(w.g, func(m *sim.Member) graph.Summary { return w.dbs[m].Summary() }); err != nil {
		return err
	}
	for _, m := range w.g.Running() {
		if kept := m.Report().Samples("old_versions")[0].Value; kept > 0 {
			return fmt.Errorf("%s keeps %v old versions for nobody", m.Name(), kept)
		}
	}
	switch {
	case len(w.groups) > 1: // after a FORCE or a second founding there is no one history
		return nil
	case w.split:
		return errors.New("the replicas have reached different verdicts")
	}
	tx, err := w.dbs[w.g.Running()[0]].Begin(expired, transaction.Snapshot)
	if err != nil {
		return err
	}
	return w.check(tx, w.dbs[w.g.Running()[0]].Summary())
}
