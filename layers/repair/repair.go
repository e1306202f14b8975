package repair

import (
	"cmp"
	"errors"
	"strconv"
	"time"

	"github.com/pilha-go/pilha/internal/codec"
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

// The layer only connects its parts, and hands each event to the part that it concerns.
type layer struct {
	cfg   Config
	port  *stack.Port
	clock layers.Clock

	// The parts below share these.
	out        *outbox
	jobs       *jobQueue
	peers      *peerSet
	place      *placement
	heartbeats *heartbeatSender
	rounds     *rounds
	agreements *agreements

	replicator *replicator   // this server's reads and writes
	replica    *replica      // other servers' reads and writes
	sender     *copySender   // copies to other servers
	receiver   *copyReceiver // copies from other servers
	auditor    *auditor      // checksums
	purger     *purger       // tombstones
	validator  *validator    // servers that have missed a purge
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
	l.port = p
	l.makeParts(p)
	l.purger.pause = p.NewTimer(l.purger.sweep)

	stack.OnUp(p, l.onClocked)
	stack.OnUp(p, l.jobs.onDone)
	stack.OnUp(p, l.onReach)
	stack.OnUp(p, l.onReceive)
	codec.PassSends(p)
	stack.OnDown(p, l.onPlacement)
	stack.OnDown(p, l.replicator.onAccess)
	stack.OnDown(p, l.sender.onCopy)
	l.describeMetrics(p)

	auditTimer := p.NewTimer(l.auditor.audit)
	p.OnStart(func() error {
		auditTimer.Every(auditEvery)
		return nil
	})
	return nil
}

// makeParts makes each part after the parts that it uses, so none depends on a later one.
func (l *layer) makeParts(p *stack.Port) {
	l.out = &outbox{port: p}
	l.jobs = &jobQueue{port: p}
	l.peers = &peerSet{}
	l.place = &placement{}
	l.heartbeats = &heartbeatSender{out: l.out, jobs: l.jobs, peers: l.peers}
	l.rounds = &rounds{out: l.out}
	l.agreements = &agreements{}

	l.replicator = &replicator{port: p, jobs: l.jobs, place: l.place, rounds: l.rounds}
	l.replica = &replica{out: l.out, jobs: l.jobs, place: l.place}
	l.sender = &copySender{port: p, out: l.out, jobs: l.jobs, place: l.place}
	l.receiver = &copyReceiver{out: l.out, jobs: l.jobs, place: l.place, latest: map[view.ID]*incomingCopy{}}
	l.validator = &validator{port: p, jobs: l.jobs, peers: l.peers, heartbeats: l.heartbeats, rounds: l.rounds}
	l.purger = &purger{
		port: p, jobs: l.jobs, peers: l.peers, place: l.place, agreements: l.agreements,
		validator: l.validator, keepDeleted: l.cfg.KeepDeleted,
	}
	l.auditor = &auditor{
		port: p, jobs: l.jobs, peers: l.peers, place: l.place, agreements: l.agreements,
		heartbeats: l.heartbeats, sender: l.sender, purger: l.purger,
	}
}

func (l *layer) describeMetrics(p *stack.Port) {
	l.replicator.repaired = p.NewCounter("read_repairs_total",
		"Records that a read has found to differ among their holders.")
	l.receiver.copied = p.NewCounter("records_copied_total", "Records that a copy has brought and this server lacked.")
	l.out.copyBytes = p.NewCounter("copy_sent_bytes_total", "What this server has sent for copies, at either end.")
	l.purger.removed = p.NewCounter("tombstones_purged_total", "Tombstones that have been removed.")
	p.Gauge("keys", "Live records on this server.", func() float64 {
		return float64(l.jobs.census.Keys)
	})
	p.Gauge("tombstones", "Deleted keys that are still remembered.", func() float64 {
		return float64(l.jobs.census.Tombstones)
	})
	p.Bound("copies being given", maxSending, func() int { return l.sender.sending })
}

func (l *layer) onClocked(e layers.Clocked) {
	l.clock = e.Clock
	l.replicator.clock = e.Clock
	l.auditor.clock = e.Clock
	l.purger.clock = e.Clock
	stack.Up(l.port, e)
}

func (l *layer) onReach(reach layers.Reach) {
	if l.jobs.table == nil {
		l.load(reach.Settings)
	}
	l.purger.reachChanged = l.clock.Now()
	lost := l.peers.update(reach, l.heartbeats.sendWatermarks)
	for _, p := range lost {
		l.receiver.forget(p.ID)
	}
	l.sender.onReach(reach)
	l.passReach()
}

// load counts what the table holds, in one job for each partition, and then lets sessions open.
func (l *layer) load(settings stack.Settings) {
	partitions, _ := strconv.Atoi(settings.Get(shard.PartitionsSetting))
	if partitions < 1 || partitions > shard.MaxPartitions {
		l.port.Fail(errors.New("the group's number of partitions is not known"))
		return
	}
	l.jobs.table = newTrackedTable(partitions)
	l.agreements.byPartition = make([]agreement, partitions)

	stored := make([]bool, partitions)
	var newestStamp uint64
	for partition := range partitions {
		l.jobs.do(func(t *trackedTable) {
			t.load(partition)
			stamp := t.stats[partition].newestStamp
			stored[partition] = stamp != 0
			newestStamp = max(newestStamp, stamp)
		}, nil)
	}
	l.jobs.do((*trackedTable).loadWatermarks, func() {
		l.place.storedAtStart = stored
		l.clock.Witness(max(newestStamp, l.jobs.marks.synced))
		stack.Up(l.port, shard.Stored{Partitions: stored})
		stack.Down(l.port, layers.Open{})
	})
}

// passReach shows the layers above the peers that are trusted, once the table has been loaded.
func (l *layer) passReach() {
	if l.place.storedAtStart != nil {
		stack.Up(l.port, l.peers.trustedReach())
	}
}

func (l *layer) onPlacement(e shard.Placement) {
	for _, part := range e.Changed {
		l.agreements.reset(part.Number)
		if l.place.isKnown() {
			l.onOwnState(part.Number, l.place.Mine(part.Number), part.StateOf(e.Reach.Self.ID))
		}
	}
	l.place.Update(e)
	l.rounds.stopAwaitingLost(l.place)
}

// onOwnState acts when this server releases a partition, or stops taking writes for it.
func (l *layer) onOwnState(partition int, before, after shard.State) {
	if before != shard.None && after == shard.None {
		l.sender.cancel(partition)
		l.jobs.do(func(t *trackedTable) { t.drop(partition) }, nil)
	}
	if before.Writable() && !after.Writable() {
		l.receiver.cancel(partition)
	}
}

func (l *layer) onReceive(e layers.Receive) {
	kind, ok := e.Msg.Pop()
	from := l.peers.find(e.From)
	if !ok || from == nil {
		return
	}
	if kind == kindHeartbeat {
		l.onHeartbeat(from, e.Msg)
		return
	}
	if !from.isTrusted() {
		return
	}
	if kind == layers.Passing {
		stack.Up(l.port, e)
		return
	}
	ticket, ok := e.Msg.Pop()
	if !ok {
		return
	}
	switch kind {
	case kindRecords:
		l.replica.onRecords(from.ID, ticket, e.Msg.Bytes())
	case kindProbe:
		l.replica.onProbe(from.ID, ticket, e.Msg.Bytes())
	case kindAnswer:
		l.rounds.onAnswer(from.ID, ticket, e.Msg)
	case kindCopyStep:
		l.receiver.onStep(from.ID, ticket, e.Msg)
	case kindCopyReply:
		l.sender.onReply(from.ID, ticket, e.Msg)
	}
}

func (l *layer) onHeartbeat(from *peer, msg stack.Message) {
	h, ok := readHeartbeat(msg)
	if !ok {
		return
	}
	isFirst := !from.isHeard()
	wasTrusted := from.isTrusted()
	from.recordHeartbeat(h, l.port.Now())
	if isFirst {
		l.validator.validate(from)
		l.passReach()
		return
	}
	l.validator.recheck(from)
	if wasTrusted {
		l.auditor.compare(from.ID, h.epoch, h.checksums)
	}
}
