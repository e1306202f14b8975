package simulated

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/graph"
	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/causal"
	"github.com/pilha-go/pilha/layers/certify"
	"github.com/pilha-go/pilha/layers/freshness"
	"github.com/pilha-go/pilha/layers/optimistic"
	"github.com/pilha-go/pilha/layers/propagation"
	"github.com/pilha-go/pilha/layers/quorum"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/layers/statetransfer"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder/raft"
	"github.com/pilha-go/pilha/totalorder/sequencer"
	"github.com/pilha-go/pilha/totalorder/timestamp"
	"github.com/pilha-go/pilha/transaction"
	"github.com/pilha-go/pilha/view"
)

// An interceptFunc is given each datagram that arrives, and returns the one to deliver instead.
type interceptFunc func(layers.Datagram) layers.Datagram

func passUnchanged(d layers.Datagram) layers.Datagram { return d }

// An interceptor is a layer right above the network, which passes what arrives through a function.
type interceptor struct {
	port      *stack.Port
	intercept interceptFunc
}

// Spec gives the name that the recorded datagrams have: processes send the list of their layers.
func (*interceptor) Spec() stack.Spec { return stack.Spec{Name: "simulated.meddler"} }

func (i *interceptor) Attach(p *stack.Port) error {
	i.port = p
	stack.OnUp(p, func(d layers.Datagram) { stack.Up(p, i.intercept(d)) })
	return nil
}

// A sampleRun is a short life of a group, in which every kind of message of its stack is sent. Its
// processes support feature levels up to highest. It returns them.
type sampleRun func(t testing.TB, highest int, intercept interceptFunc) []*sim.Node

// bootstrapTime is long enough for processes that start together to found a group.
const bootstrapTime = 3100 * time.Millisecond

// traffic returns the datagrams of a sample run, in the order in which they arrive.
func traffic(t testing.TB, run sampleRun, highest int) (all [][]byte) {
	run(t, highest, func(d layers.Datagram) layers.Datagram {
		all = append(all, d.Msg.Bytes())
		return d
	})
	return all
}

// limitLevel has the next processes of those names support feature levels up to highest.
func limitLevel(s *sim.Sim, highest int, names string) {
	for _, name := range words(names) {
		s.MaxLevel(name, highest)
	}
}

// A sampleReplica is a process with registers in atomic mode. It is also the top layer of its
// stack, where it notes the latest view.
type sampleReplica struct {
	node    *sim.Node
	network *interceptor
	array   *register.Array
	view    view.View
}

// Spec gives the name that the recorded datagrams have.
func (*sampleReplica) Spec() stack.Spec { return stack.Spec{Name: "simulated.viewer"} }

func (r *sampleReplica) Attach(p *stack.Port) error {
	stack.OnUp(p, func(e view.Installed) { r.view = e.View })
	return nil
}

// runRegisters has a bootstrap, writes and reads, a join, and a view change with something to flush.
// It returns the replicas a, b, c and d, of which a has crashed.
func runRegisters(t testing.TB, s *sim.Sim, durable bool, highest int, intercept interceptFunc) []*sampleReplica {
	limitLevel(s, highest, "a b c d")
	start := func(name string) *sampleReplica {
		r := &sampleReplica{network: &interceptor{intercept: intercept}, array: register.New(register.Config{Size: 4})}
		all := []stack.Layer{r.network, reliable.New()}
		if durable {
			all = append(all, s.Disk(name).Layer(), raft.New(raft.Config{Name: name, Expect: 3, LogSize: 1000}))
		} else {
			all = append(all, vsync.New(vsync.Config{Name: name, Expect: 3}), sequencer.New())
		}
		all = append(all, statetransfer.New(), propagation.Atomic(), r.array, r)
		node, err := s.Start(name, words("a"), all...)
		require.NoError(t, err)
		r.node = node
		return r
	}
	call := func(r *sampleReplica, ops ...register.Op) {
		r.array.Submit(t.Context(), ops...)
		r.node.Wake()
		s.Run(10 * time.Millisecond)
	}

	a := start("a")
	b := start("b")
	c := start("c")
	s.Run(bootstrapTime)
	call(b, add(1), register.Op{Kind: register.OpCAS, Index: 3, Value: 2})
	call(c, read)
	d := start("d")
	s.Run(300 * time.Millisecond)
	s.Cut("a", "b")
	call(c, add(1))
	a.node.Crash()
	s.Reset("b", "a")
	s.Mend("a", "b")
	s.Run(500 * time.Millisecond)
	return []*sampleReplica{a, b, c, d}
}

// registerSample is runRegisters as a sample run.
func registerSample(seed uint64, durable bool) sampleRun {
	return func(t testing.TB, highest int, intercept interceptFunc) (nodes []*sim.Node) {
		s := sim.New(sim.Config{Seed: seed})
		for _, r := range runRegisters(t, s, durable, highest, intercept) {
			nodes = append(nodes, r.node)
		}
		return nodes
	}
}

// kvSample has a bootstrap, calls of every kind, a join with its copies, and a purge.
func kvSample(_ testing.TB, highest int, intercept interceptFunc) (nodes []*sim.Node) {
	w := newKVGroup(sim.Config{Seed: 1}, inMemory, "a", "b")
	limitLevel(w.Sim, highest, "a b c")
	w.intercept = intercept
	w.partition.Partitions = 4
	w.repair.KeepDeleted = time.Millisecond
	w.start("a", "b")
	w.Run(bootstrapTime)
	long := strings.Repeat("long", 100)
	for i, s := range w.servers {
		s.begin(setOp("k", "v"), setOp(fmt.Sprint(i), long), casOp("k", "v", "w"), getOp("k"), delOp("gone"))
	}
	w.Run(10 * time.Millisecond)
	w.start("c")
	w.Run(3 * time.Second)
	for _, s := range w.servers {
		nodes = append(nodes, s.Node)
	}
	return nodes
}

var (
	quorumSample     = cellSample(votes(quorum.Config{Total: 2, Read: 1}, nil))
	optimisticSample = cellSample(resolving(optimistic.Named("average")))
)

// cellSample has a bootstrap, calls on all replicas at once, and a restart.
func cellSample(mode cellMode) sampleRun {
	return func(_ testing.TB, highest int, intercept interceptFunc) []*sim.Node {
		w := newCellGroup(sim.Config{Seed: 1}, "a", "b")
		limitLevel(w.Sim, highest, "a b")
		w.intercept = intercept
		w.mode = mode
		w.start("a", "b")
		w.Run(bootstrapTime)
		for i, r := range w.replicas {
			r.begin(write(int64(i)), read)
		}
		w.Run(10 * time.Millisecond)
		w.at("b").Crash()
		w.start("b")
		w.Run(300 * time.Millisecond)
		return []*sim.Node{w.at("a").Node, w.at("b").Node}
	}
}

// foundPair founds a group of a and b. For each, aboveVsync returns the rest of its stack.
func foundPair(
	t testing.TB, highest int, intercept interceptFunc, aboveVsync func(name string) []stack.Layer,
) (s *sim.Sim, nodes []*sim.Node) {
	s = sim.New(sim.Config{Seed: 1})
	limitLevel(s, highest, "a b")
	for _, name := range words("a b") {
		cfg := vsync.Config{Name: name, Expect: 2}
		below := []stack.Layer{&interceptor{intercept: intercept}, reliable.New(), vsync.New(cfg)}
		node, err := s.Start(name, words("a"), append(below, aboveVsync(name)...)...)
		require.NoError(t, err)
		nodes = append(nodes, node)
	}
	s.Run(bootstrapTime)
	return s, nodes
}

// lazyTimestampSample has writes that are held back, over the preventive order.
func lazyTimestampSample(t testing.TB, highest int, intercept interceptFunc) []*sim.Node {
	arrays := map[string]*register.Array{}
	s, nodes := foundPair(t, highest, intercept, func(name string) []stack.Layer {
		arrays[name] = register.New(register.Config{Size: 4})
		all := []stack.Layer{timestamp.New(timestamp.Config{}), statetransfer.New()}
		all = append(all, modeLayers("lazy")...)
		return append(all, freshness.New(freshness.Config{}), arrays[name])
	})
	arrays["a"].Submit(t.Context(), add(1), write(5))
	arrays["b"].SubmitWithin(t.Context(), layers.Staleness{Delta: new(uint64(0))}, 0)
	for _, node := range nodes {
		node.Wake()
		s.Run(300 * time.Millisecond)
	}
	return nodes
}

// causalSample has b cast two messages in causal order.
func causalSample(t testing.TB, highest int, intercept interceptFunc) []*sim.Node {
	talkers := map[string]*talker{"a": {}, "b": {}}
	s, nodes := foundPair(t, highest, intercept, func(name string) []stack.Layer {
		return []stack.Layer{causal.New(), talkers[name]}
	})
	b := talkers["b"]
	require.NoError(t, b.port.Post(expired, func() { b.say(2, 4) }))
	nodes[1].Wake()
	s.Run(300 * time.Millisecond)
	return nodes
}

// graphSample has b commit a transaction that creates a node and an edge.
func graphSample(t testing.TB, highest int, intercept interceptFunc) []*sim.Node {
	dbs := map[string]*graph.DB{}
	s, nodes := foundPair(t, highest, intercept, func(name string) []stack.Layer {
		dbs[name] = graph.New(graph.Config{})
		certifier := certify.New(certify.Config{})
		return []stack.Layer{sequencer.New(), statetransfer.New(), propagation.Atomic(), certifier, dbs[name]}
	})
	tx, err := dbs["b"].Begin(t.Context(), transaction.Serializable)
	require.NoError(t, err)
	require.NoError(t, tx.Create(graph.Item{ID: "n", Labels: []string{"L"}, Props: graph.Props{"p": graph.Int(1)}}))
	require.NoError(t, tx.Create(graph.Item{ID: "e", Type: "T", From: "n", To: "n"}))
	tx.Submit(t.Context())
	nodes[1].Wake()
	s.Run(300 * time.Millisecond)
	return nodes
}
