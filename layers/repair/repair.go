package repair

import (
	"cmp"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const defaultKeepDeleted = 15 * time.Second

// Config sets up the layer.
type Config struct {
	// KeepDeleted is the least time for which a tombstone is kept. A longer one gives a
	// forgotten server more time to return. The default is 15 s.
	KeepDeleted time.Duration
}

// A peer is one that the mesh has a session with.
type peer struct {
	layers.Peer
	heard time.Time // its last beat; zero before the first
	stale bool      // it has missed a purge, and is about to stop
	epoch uint64    // the latest that it has audited
	floor uint64    // see [layer.floor]
	standing

	waiting []*gift // copies for it, in turn
	giving  *gift
	taking  *take
}

type layer struct {
	cfg   Config
	port  *stack.Port
	clock layers.Clock

	ledger  *ledger
	jobs    queue.Queue[*job]
	stored  []bool // by partition, whether the table had records at the start
	tally   tally  // as of the last job
	horizon uint64 // the purges that peers are vetted against

	reach layers.Reach // as the mesh has it
	peers []*peer      // in the same order
	place shard.Map
	parts []comparison

	tickets  uint64
	accesses []*access // those in a round, by its ticket
	spare    []record
	giving   int
	turn     int // the last of the peers to be given a copy
	auditing bool
	sweeper

	repaired, copied, copyBytes, purged *stack.Counter
}

// New returns the layer.
func New(cfg Config) stack.Layer {
	cfg.KeepDeleted = cmp.Or(cfg.KeepDeleted, defaultKeepDeleted)
	return &layer{cfg: cfg}
}

func (*layer) Spec() stack.Spec {
	return stack.Spec{
		Name:       "repair",
		Needs:      []stack.Guarantee{shard.Tables, layers.Mesh, layers.HybridTime},
		NeedsAbove: []stack.Guarantee{shard.Partitioning},
		Provides:   []stack.Guarantee{shard.Repair},
	}
}

func (l *layer) Attach(p *stack.Port) error {
	if l.cfg.KeepDeleted < 0 {
		return errors.New("the time to keep tombstones is negative")
	}
	l.port, l.pause = p, p.NewTimer(l.sweep)
	stack.OnUp(p, func(e layers.Clocked) {
		l.clock = e.Clock
		stack.Up(p, e)
	})
	stack.OnUp(p, l.onDone)
	stack.OnUp(p, l.onReach)
	stack.OnUp(p, l.onReceive)
	codec.PassSends(p)
	stack.OnDown(p, l.onPlacement)
	stack.OnDown(p, l.onAccess)
	stack.OnDown(p, l.onCopy)
	l.repaired = p.NewCounter("read_repairs_total", "Records that a read has found to differ among their holders.")
	l.copied = p.NewCounter("records_copied_total", "Records that a copy has brought and this server lacked.")
	l.copyBytes = p.NewCounter("copy_sent_bytes_total", "What this server has sent for copies, at either end.")
	l.purged = p.NewCounter("tombstones_purged_total", "Tombstones that have been removed.")
	p.Gauge("keys", "Live records on this server.", func() float64 { return float64(l.tally.Keys) })
	p.Gauge("tombstones", "Deleted keys that are still remembered.", func() float64 { return float64(l.tally.Tombstones) })
	p.Bound("copies being given", maxGiving, func() int { return l.giving })
	beater := p.NewTimer(l.audit)
	p.OnStart(func() error { beater.Every(beatEvery); return nil })
	return nil
}

// A tally is what the handlers know of the ledger.
type tally struct {
	shard.Census
	standing
}

type job struct {
	tally
	then func()
}

// do has work done on the ledger, and then a handler run. Both happen in order.
func (l *layer) do(work func(*ledger), then func()) {
	j, g := &job{then: then}, l.ledger
	l.jobs.Push(j)
	stack.Down(l.port, shard.Job{Do: func(t shard.Table) {
		g.Table = t
		work(g)
		j.tally = tally{g.census, g.standing}
	}})
}

func (l *layer) onDone(shard.Done) {
	j := l.jobs.Pop()
	if j.Census != l.tally.Census {
		stack.Up(l.port, j.Census)
	}
	if l.tally = j.tally; j.then != nil {
		j.then()
	}
}

// load counts what the table holds, a partition at a time.
func (l *layer) load(settings stack.Settings) {
	partitions, _ := strconv.Atoi(settings.Get(shard.PartitionsSetting))
	if partitions < 1 || partitions > shard.MaxPartitions {
		l.port.Fail(errors.New("the group's number of partitions is not known"))
		return
	}
	l.ledger, l.parts = newLedger(partitions), make([]comparison, partitions)
	stored := shard.Stored{Partitions: make([]bool, partitions)}
	var newest uint64
	for p := range partitions {
		l.do(func(g *ledger) {
			g.Scan(shard.SpanOf(p, partitions), func(k shard.Key, h shard.Head) { g.count(k.Hash, shard.Head{}, h) })
			stored.Partitions[p], newest = g.accounts[p].newest != 0, max(newest, g.accounts[p].newest)
		}, nil)
	}
	l.do((*ledger).recall, func() {
		l.stored = stored.Partitions
		l.clock.Witness(max(newest, l.tally.consent))
		stack.Up(l.port, stored)
		stack.Down(l.port, layers.Open{})
	})
}

func (l *layer) peer(id view.ID) *peer {
	if i := slices.IndexFunc(l.peers, func(p *peer) bool { return p.ID == id }); i >= 0 {
		return l.peers[i]
	}
	return nil
}

func (l *layer) onReach(r layers.Reach) {
	if l.ledger == nil {
		l.load(r.Settings)
	}
	var gone []*peer
	l.reach, l.changed = r, l.clock.Now()
	l.peers, gone = membership.Follow(l.peers, &r, func(p *peer) view.ID { return p.ID }, func(o layers.Peer) *peer {
		l.beat(o.ID, 0, nil)
		return &peer{Peer: o}
	})
	for _, lost := range gone {
		l.abandon(lost)
	}
	l.passReach()
}

// passReach shows the layers above only the peers whose records may be trusted.
func (l *layer) passReach() {
	if l.stored == nil {
		return
	}
	r := l.reach
	r.Others, r.Absent = nil, slices.Clone(r.Absent)
	for _, p := range l.peers {
		switch {
		case p.heard.IsZero():
			r.Pending = true
		case p.stale:
			r.Absent = append(r.Absent, p.Name)
		default:
			r.Others = append(r.Others, p.Peer)
		}
	}
	stack.Up(l.port, r)
}

func (l *layer) onPlacement(e shard.Placement) {
	first := l.place.Parts == nil
	for _, p := range e.Changed {
		mine := p.StateOf(e.Reach.Self.ID)
		if l.parts[p.Number] = (comparison{}); mine == shard.None && !first && l.place.Mine(p.Number) != shard.None {
			l.withdraw(p.Number)
			l.do(func(g *ledger) { g.drop(p.Number) }, nil)
		}
		if !mine.Writable() && !first && l.place.Mine(p.Number).Writable() {
			for _, o := range l.peers {
				if o.taking != nil && o.taking.partition == p.Number {
					o.taking = nil
				}
			}
		}
	}
	l.place.Update(e)
	for _, a := range slices.Clone(l.accesses) {
		l.reconsider(a)
	}
}

func (l *layer) send(to view.ID, body []byte, header ...uint64) {
	msg := stack.NewMessage(body)
	codec.Push(&msg, header...)
	if header[0] == kindStep || header[0] == kindStepped {
		l.copyBytes.Add(uint64(msg.Len()))
	}
	stack.Down(l.port, layers.Send{To: to, Msg: msg})
}

func (l *layer) onReceive(e layers.Receive) {
	var ticket uint64
	kind, ok := e.Msg.Pop()
	switch from := l.peer(e.From); {
	case !ok || from == nil:
	case kind == kindBeat:
		l.onBeat(from, e.Msg)
	case from.heard.IsZero() || from.stale:
	case kind == layers.Passing:
		stack.Up(l.port, e)
	case !codec.Pop(&e.Msg, &ticket):
	case kind == kindRecords:
		l.onRecords(from, ticket, e.Msg.Bytes())
	case kind == kindProbe:
		l.onProbe(from, ticket, e.Msg.Bytes())
	case kind == kindAnswer:
		l.onAnswer(from, ticket, e.Msg)
	case kind == kindStep:
		l.onStep(from, ticket, e.Msg)
	case kind == kindStepped:
		l.onStepped(from, ticket, e.Msg)
	}
}

// takes reports whether this server takes writes for the partition of a hash. Before the
// first placement, it has told its peers that it does for those that it has stored.
func (l *layer) takes(hash uint64) bool {
	if l.place.Parts == nil {
		return l.stored[shard.PartitionOf(hash, len(l.stored))]
	}
	return l.place.Of(hash).StateOf(l.place.Self.ID).Writable()
}
