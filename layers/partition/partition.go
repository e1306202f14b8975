package partition

import (
	"cmp"
	"fmt"
	"strconv"
	"time"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/internal/timeouts"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// Defaults of [Config].
const (
	defaultPartitions = 256
	defaultRedundancy = 2
)

// MaxRedundancy bounds [Config].Redundancy.
const MaxRedundancy = 16

const (
	redundancySetting = "redundancy"
	tick              = 200 * time.Millisecond
)

// Config sets up the layer. A field that is zero takes the group's value, or else its
// default. Neither can change once the group is founded.
type Config struct {
	// Partitions is by default 256, and at most 4,096. Thirty partitions for each server are enough
	// to spread the keys evenly.
	Partitions int
	// Redundancy is how many servers hold each partition. The default is 2.
	Redundancy int
}

func (c Config) check() error {
	partitionsOK := 0 <= c.Partitions && c.Partitions <= shard.MaxPartitions
	redundancyOK := 0 <= c.Redundancy && c.Redundancy <= MaxRedundancy
	if !partitionsOK || !redundancyOK {
		return fmt.Errorf("there can be 1 to %d partitions, each on 1 to %d servers",
			shard.MaxPartitions, MaxRedundancy)
	}
	return nil
}

type layer struct {
	cfg  Config
	port *stack.Port

	servers serverSet
	table   table
	copier  copier

	redundancy int    // the group's
	stored     []bool // by partition, whether this server had records at the start
	keys       int    // how many live records it has

	ticksSinceChange int // of the servers
	serving          bool
	ticksLeaving     int
	left             bool // the shutdown has been passed on
}

// New returns the layer.
func New(cfg Config) stack.Layer { return &layer{cfg: cfg} }

func (l *layer) Spec() stack.Spec {
	setting := func(name string, value, fallback int) stack.Setting {
		return stack.Setting{Name: name, Value: strconv.Itoa(cmp.Or(value, fallback)), Default: value == 0}
	}
	return stack.Spec{
		Name:     "partition",
		Needs:    []stack.Guarantee{layers.Mesh, shard.Repair},
		Provides: []stack.Guarantee{shard.Partitioning},
		Settings: stack.Settings{
			setting(shard.PartitionsSetting, l.cfg.Partitions, defaultPartitions),
			setting(redundancySetting, l.cfg.Redundancy, defaultRedundancy),
		},
	}
}

func (l *layer) Attach(p *stack.Port) error {
	if err := l.cfg.check(); err != nil {
		return err
	}
	l.port = p
	l.table = table{port: p, review: p.NewTask(l.review)}
	l.copier = copier{port: p, table: &l.table}

	stack.OnUp(p, func(e shard.Stored) { l.stored = e.Partitions })
	stack.OnUp(p, func(e shard.Census) {
		l.keys = e.Keys
		stack.Up(p, e)
	})
	stack.OnUp(p, func(e layers.Bound) {
		scale := timeouts.From(e.SuspectAfter)
		l.table.patience = int(scale.Grow(defaultPatience) / tick)
		stack.Up(p, e)
	})
	stack.OnUp(p, l.onReach)
	stack.OnUp(p, l.onReceive)
	stack.OnUp(p, l.copier.onCopied)
	codec.PassSends(p)
	stack.OnDown(p, l.onShutdown)
	l.describeMetrics(p)

	ticker := p.NewTimer(l.onTick)
	p.OnStart(func() error {
		ticker.Every(tick)
		return nil
	})
	return nil
}

func (l *layer) describeMetrics(p *stack.Port) {
	l.table.released = p.NewCounter("partitions_released_total", "Partitions that this server has handed over.")
	p.Gauge("partitions_held", "Partitions of which this server has records.",
		func() float64 { return float64(l.table.held) })
	p.Gauge("partitions_catching_up", "Partitions that this server should hold, and is not ready for.",
		func() float64 { return float64(l.table.catchingUp) })
	p.Bound("requests for copies", 2*view.MaxMembers*shard.MaxPartitions,
		func() int { return len(l.copier.requested) })
}

func (l *layer) onReach(reach layers.Reach) {
	if l.servers.self == nil {
		l.begin(reach)
	}
	lost := l.servers.update(reach, l.greet)
	for _, s := range lost {
		l.table.removePeer(s)
	}
	l.table.review.Schedule()
}

// begin takes this server's identity and the group's settings from the first reach.
func (l *layer) begin(reach layers.Reach) {
	redundancy, _ := strconv.Atoi(reach.Settings.Get(redundancySetting))
	l.redundancy = min(max(redundancy, 1), MaxRedundancy)
	l.servers.self = newServer(reach.Self)
	l.table.load(l.servers.self, l.stored)
}

// greet tells a peer that has come in reach all that this server holds.
func (l *layer) greet(peer view.ID) {
	var states []byte
	for i := range l.table.parts {
		if p := &l.table.parts[i]; p.mine != shard.None {
			states = appendState(states, p)
		}
	}
	sendStates(l.port, peer, l.servers.self.leaving, states)
}

func (l *layer) onReceive(e layers.Receive) {
	kind, ok := e.Msg.Pop()
	if !ok {
		return
	}
	if kind == layers.Passing {
		stack.Up(l.port, e)
		return
	}
	from := l.servers.other(e.From)
	if from == nil {
		return
	}
	switch kind {
	case kindStates:
		l.onStates(from, e.Msg)
	case kindCopyRequest:
		l.onCopyRequest(from, e.Msg)
	case kindCopyResult:
		l.onCopyResult(e.Msg)
	}
}

func (l *layer) onStates(from *server, msg stack.Message) {
	leaving := readStates(msg, len(l.table.parts), func(number int, state shard.State) {
		l.table.setPeerState(number, from, state)
	})
	l.servers.noteReport(from, leaving) // last, since the partitions treat a first report differently
	l.table.review.Schedule()
}

func (l *layer) onCopyRequest(from *server, msg stack.Message) {
	var number, ticket uint64
	wellFormed := codec.Pop(&msg, &number, &ticket)
	if wellFormed && number < uint64(len(l.table.parts)) {
		l.copier.queueRequest(from.ID, int(number), ticket)
		l.table.review.Schedule()
	}
}

func (l *layer) onCopyResult(msg stack.Message) {
	var number, ticket, succeeded uint64
	wellFormed := codec.Pop(&msg, &number, &ticket, &succeeded)
	if wellFormed && number < uint64(len(l.table.parts)) {
		l.table.endIncoming(int(number), ticket, succeeded == 1)
	}
}
