package simulated

import (
	"context"
	"fmt"
	"maps"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/apps/kv"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/layers/hlc"
	"github.com/pilha-go/pilha/layers/memtable"
	"github.com/pilha-go/pilha/layers/mesh"
	"github.com/pilha-go/pilha/layers/partition"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/repair"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

type storage int

const (
	inMemory storage = iota
	onDisk
	onDiskSynced
)

func (s storage) String() string { return [...]string{"in memory", "on disk", "synced"}[s] }

// A kvGroup is a simulated group of key-value servers.
type kvGroup struct {
	*sim.Sim
	storage   storage
	mesh      mesh.Config
	repair    repair.Config
	partition partition.Config
	intercept interceptFunc
	seeds     []string
	servers   []*kvServer // the latest process of each name
}

type kvServer struct {
	*sim.Node
	store *kv.Store
	panel *control.Panel
	tableProbe
	operator
}

// A tableProbe is a layer right above the table, through which a test reads or damages the records.
type tableProbe struct {
	table  shard.Table
	onPut  func(shard.Key, shard.Head)
	tamper func(shard.Table) // it is run once, with the next job
}

// An operator is a layer through which a test sends FORCE and FORGET down the stack.
type operator struct {
	port      *stack.Port
	forgotten *view.Forgotten
}

func (*tableProbe) Spec() stack.Spec { return stack.Spec{Name: "probe", Local: true} }

func (b *tableProbe) Attach(p *stack.Port) error {
	stack.OnDown(p, func(j shard.Job) {
		stack.Down(p, shard.Job{Do: func(t shard.Table) {
			b.table = t
			j.Do(probedTable{t, b})
			if b.tamper != nil {
				b.tamper(t)
				b.tamper = nil
			}
		}})
	})
	return nil
}

// A probedTable tells its probe of every Put.
type probedTable struct {
	shard.Table
	*tableProbe
}

func (t probedTable) Put(k shard.Key, old, h shard.Head, value []byte) {
	t.Table.Put(k, old, h, value)
	if t.onPut != nil {
		t.onPut(k, h)
	}
}

func (*operator) Spec() stack.Spec { return stack.Spec{Name: "operator", Local: true} }

func (o *operator) Attach(p *stack.Port) error {
	o.port = p
	stack.OnUp(p, func(e view.Forgotten) { o.forgotten = &e })
	return nil
}

func newKVGroup(cfg sim.Config, where storage, seeds ...string) *kvGroup {
	return &kvGroup{
		Sim:       sim.New(cfg),
		storage:   where,
		seeds:     seeds,
		intercept: passUnchanged,
		mesh:      mesh.Config{Expect: len(seeds)},
		partition: partition.Config{Partitions: 16},
	}
}

func (w *kvGroup) server(name string) *kvServer {
	if i := slices.IndexFunc(w.servers, func(s *kvServer) bool { return s.Name() == name }); i >= 0 {
		return w.servers[i]
	}
	return nil
}

func (w *kvGroup) running() []*kvServer {
	return slices.DeleteFunc(slices.Clone(w.servers), func(s *kvServer) bool { return !s.Up() })
}

func (w *kvGroup) start(names ...string) {
	for _, name := range names {
		w.startAs(name, name)
	}
}

// startAs starts a server on the given host.
func (w *kvGroup) startAs(host, name string) *kvServer {
	table := memtable.New()
	if w.storage != inMemory {
		table = w.Disk(host).TableLayer(w.storage == onDiskSynced)
	}
	cfg := w.mesh
	cfg.Name = name
	if !slices.Contains(w.seeds, host) {
		cfg.Expect = 0
	}
	s := &kvServer{store: kv.New(kv.Config{}), panel: control.New()}
	node, err := w.Start(host, w.seeds,
		table,
		&s.tableProbe,
		&interceptor{intercept: w.intercept},
		reliable.New(),
		mesh.New(cfg),
		&s.operator,
		s.panel,
		hlc.New(),
		repair.New(w.repair),
		partition.New(w.partition),
		s.store,
	)
	if err != nil {
		panic(err)
	}
	s.Node = node
	if i := slices.Index(w.servers, w.server(host)); i >= 0 {
		w.servers[i] = s
	} else {
		w.servers = append(w.servers, s)
	}
	return s
}

func (s *kvServer) serving() bool { return s.Up() && s.panel.Status().State == view.Serving }

func (s *kvServer) forget(name string) {
	s.forgotten = nil
	// Post fails only if the server has stopped.
	_ = s.port.Post(context.Background(), func() { stack.Down(s.port, view.Forget{Name: name}) })
	s.Wake()
}

func (s *kvServer) begin(ops ...kv.Op) *kv.Call {
	defer s.Wake()
	return s.store.Submit(context.Background(), ops...)
}

func ended(c *kv.Call) bool { return closed(c.Done()) }

func (s *kvServer) measure(name string) float64 { return s.Report().Samples(name)[0].Value }

// A storedRecord is a record as a table has it.
type storedRecord struct {
	shard.Head
	value string
}

func (s *kvServer) records(span shard.Span) map[string]storedRecord {
	all := map[string]storedRecord{}
	if s.table != nil { // it has had a job
		s.table.Scan(span, func(k shard.Key, h shard.Head) {
			all[string(k.Name)] = storedRecord{h, string(s.table.Value(k, nil))}
		})
	}
	return all
}

var allHashes = shard.Span{Last: math.MaxUint64}

// misplaced says why the running servers do not report that they are at rest, or returns "". At
// rest they are all in each other's reach, and agree on the right number of ready holders.
func (w *kvGroup) misplaced() string {
	up := w.running()
	notReady := func(h kv.Holder) bool { return h.State != shard.Ready.String() }
	var first kv.Placement
	for i, s := range up {
		if !s.serving() {
			return s.Name() + " is not serving: " + s.panel.Status().Reason
		}
		placement := s.store.Placement()
		if i == 0 {
			first = placement
		}
		if len(placement.Servers) != len(up) {
			return fmt.Sprint(s.Name(), " reaches ", placement.Servers)
		}
		for p, part := range placement.Partitions {
			hasEnough := len(part.Holders) == min(placement.Redundancy, len(up))
			agrees := slices.Equal(part.Holders, first.Partitions[p].Holders)
			if !hasEnough || !agrees || slices.ContainsFunc(part.Holders, notReady) {
				return fmt.Sprintf("to %s partition %d is on %v, and to %s on %v",
					s.Name(), p, part.Holders, first.Self, first.Partitions[p].Holders)
			}
		}
	}
	return ""
}

// unsettled is misplaced, and also requires the same live records on all holders and none elsewhere.
func (w *kvGroup) unsettled() string {
	if why := w.misplaced(); why != "" {
		return why
	}
	up := w.running()
	want := up[0].store.Placement()
	for p, part := range want.Partitions {
		var first map[string]storedRecord
		for _, s := range up {
			has := s.records(shard.SpanOf(p, len(want.Partitions)))
			if !slices.ContainsFunc(part.Holders, func(h kv.Holder) bool { return h.Name == s.panel.Status().Name }) {
				if len(has) > 0 {
					return fmt.Sprint(s.Name(), " has kept records of partition ", p)
				}
				continue
			}
			maps.DeleteFunc(has, func(_ string, r storedRecord) bool { return !r.Live })
			if first == nil {
				first = has
			} else if !maps.Equal(first, has) {
				return fmt.Sprint("the holders of partition ", p, " differ: ", part.Holders)
			}
		}
	}
	return ""
}

// await runs until ok holds, for at most limit. It asks only every 100 ms, since asking is costly.
func (w *kvGroup) await(limit time.Duration, ok func() bool) bool {
	end := w.Now() + limit
	for !ok() {
		if w.Now() >= end {
			return false
		}
		w.Run(100 * time.Millisecond)
	}
	return true
}

// A kvWorld is the harness of one scenario on a key-value store.
type kvWorld struct {
	*kvGroup
	t *testing.T
}

// kvScenario runs play on a new store for each of several seeds. No server runs yet: found starts
// the founders.
func kvScenario(t *testing.T, where storage, seeds uint64, founders string, play func(w kvWorld)) {
	t.Helper()
	eachSeed(t, seeds, func(t *testing.T, cfg sim.Config) {
		w := kvWorld{newKVGroup(cfg, where, words(founders)...), t}
		play(w)
		require.NoError(t, w.Check())
	})
}

func everyStorage(t *testing.T, seeds uint64, founders string, play func(w kvWorld)) {
	for _, where := range []storage{inMemory, onDisk} {
		t.Run(where.String(), func(t *testing.T) { kvScenario(t, where, seeds, founders, play) })
	}
}

func (w kvWorld) found() {
	w.t.Helper()
	w.start(w.seeds...)
	w.settle()
}

func (w kvWorld) settle() {
	w.t.Helper()
	w.await(time.Minute, func() bool { return w.unsettled() == "" })
	require.Empty(w.t, w.unsettled())
}

func (w kvWorld) until(what string, ok func() bool) {
	w.t.Helper()
	require.True(w.t, w.RunUntil(5*time.Minute, ok), "waited in vain until %s", what)
}

func (w kvWorld) try(at string, ops ...kv.Op) []kv.Result {
	w.t.Helper()
	c := w.server(at).begin(ops...)
	w.until("a call at "+at+" ends", func() bool { return ended(c) })
	return c.Wait(context.Background())
}

func (w kvWorld) do(at string, ops ...kv.Op) []kv.Result {
	w.t.Helper()
	results := w.try(at, ops...)
	for _, r := range results {
		require.NoError(w.t, r.Err)
	}
	return results
}

const missing = "(nil)"

func valueOf(r kv.Result) string {
	if !r.OK {
		return missing
	}
	return string(r.Value)
}

func getOp(key string) kv.Op { return kv.Op{Kind: kv.OpGet, Key: []byte(key)} }
func delOp(key string) kv.Op { return kv.Op{Kind: kv.OpDel, Key: []byte(key)} }

func setOp(key, value string) kv.Op {
	return kv.Op{Kind: kv.OpSet, Key: []byte(key), Value: []byte(value)}
}

func casOp(key, old, value string) kv.Op {
	return kv.Op{Kind: kv.OpCAS, Key: []byte(key), Old: []byte(old), Value: []byte(value)}
}

func (w kvWorld) get(at, key string) string {
	w.t.Helper()
	return valueOf(w.do(at, getOp(key))[0])
}

// fill sets the keys from first up to end, each to its number after the prefix.
func (w kvWorld) fill(at, prefix string, first, end int) {
	w.t.Helper()
	var ops []kv.Op
	for i := first; i < end; i++ {
		ops = append(ops, setOp(fmt.Sprint(i), fmt.Sprint(prefix, i)))
	}
	for run := range slices.Chunk(ops, 1000) {
		w.do(at, run...)
	}
}

// holds requires that the keys from first up to end have what fill has set.
func (w kvWorld) holds(at, prefix string, first, end int) {
	w.t.Helper()
	var ops []kv.Op
	for i := first; i < end; i++ {
		ops = append(ops, getOp(fmt.Sprint(i)))
	}
	for i, r := range w.do(at, ops...) {
		require.Equal(w.t, fmt.Sprint(prefix, first+i), valueOf(r), "at %s", at)
	}
}

// isolate cuts a server off from all others, and lets them notice.
func (w kvWorld) isolate(name string) {
	var rest []string
	for _, s := range w.servers {
		if s.Name() != name {
			rest = append(rest, s.Name())
		}
	}
	w.Partition([]string{name}, rest)
	w.Run(5 * time.Second)
}

func (w kvWorld) tombstones() (n int) {
	for _, s := range w.running() {
		n += s.store.Summary().Tombstones
	}
	return n
}

// holders returns the holders of a key as a server sees them, the master first.
func (w kvWorld) holders(at, key string) (names []string) {
	partitions := w.server(at).store.Placement().Partitions
	for _, h := range partitions[partitionOf(key, len(partitions))].Holders {
		names = append(names, h.Name)
	}
	return names
}

// partitionOf returns which of so many partitions a key falls in.
func partitionOf(key string, partitions int) int {
	return shard.PartitionOf(shard.KeyOf([]byte(key)).Hash, partitions)
}

// keyOn returns a key that is held by just these servers, the first of which is its master.
func (w kvWorld) keyOn(holders string) string {
	for i := range 1000 {
		if key := fmt.Sprint("key", i); slices.Equal(w.holders(holders[:1], key), words(holders)) {
			return key
		}
	}
	require.FailNow(w.t, "no partition is on "+holders)
	return ""
}
