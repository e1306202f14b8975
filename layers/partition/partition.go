package partition

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/membership"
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
	// lingerTicks is how long a server that would take its keys with it waits for the absent.
	lingerTicks = 25
)

// Config sets up the layer. A field that is zero takes the group's value, or else its
// default. Neither can change once the group is founded.
type Config struct {
	// Partitions is by default 256, and at most 4,096. Thirty for each server spread evenly.
	Partitions int
	// Redundancy is how many servers hold each; by default 2.
	Redundancy int
}

// Kinds of message, after [layers.Passing].
const (
	kindStates = iota + 1 // then whether the sender is leaving, and partitions with their states
	kindAsk               // then a partition and a ticket
	kindGiven             // then the same, and whether the copy was made
)

// A server is this one, or a peer in reach.
type server struct {
	layers.Peer
	seed    uint64 // of its claims
	leaving bool
	told    bool // it has said what it holds
	ranked  bool // the targets take it into account
	lost    bool
}

type layer struct {
	cfg  Config
	port *stack.Port

	reach      layers.Reach
	redundancy int
	self       *server
	others     []*server
	parts      []part
	stored     []bool
	tickets    uint64

	reviewer   *stack.Task
	dirty      []int // partitions to review
	reshuffle  bool  // the servers have changed
	asks       []shard.Copy
	unready    int // partitions of which this server is a target, and not ready
	held, keys int
	patience   int // in ticks
	steadyFor  int // ticks since the servers have changed
	leavingFor int // ticks
	serving    bool
	left       bool
	moved      *stack.Counter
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
	if c := l.cfg; c.Partitions < 0 || c.Partitions > shard.MaxPartitions || c.Redundancy < 0 || c.Redundancy > MaxRedundancy {
		return fmt.Errorf("there can be 1 to %d partitions, each on 1 to %d servers", shard.MaxPartitions, MaxRedundancy)
	}
	l.port, l.reviewer = p, p.NewTask(l.review)
	stack.OnUp(p, func(e shard.Stored) { l.stored = e.Partitions })
	stack.OnUp(p, func(e shard.Census) {
		l.keys = e.Keys
		stack.Up(p, e)
	})
	stack.OnUp(p, func(b layers.Bound) {
		t := timeouts.From(b.SuspectAfter)
		l.patience = int(t.Grow(defaultPatience) / tick)
		stack.Up(p, b)
	})
	stack.OnUp(p, l.onReach)
	stack.OnUp(p, l.onReceive)
	stack.OnUp(p, l.onCopied)
	codec.PassSends(p)
	stack.OnDown(p, l.onShutdown)
	l.moved = p.NewCounter("partitions_released_total", "Partitions that this server has handed over.")
	p.Gauge("partitions_held", "Partitions of which this server has records.", func() float64 { return float64(l.held) })
	p.Gauge("partitions_catching_up", "Partitions that this server should hold, and is not ready for.", func() float64 { return float64(l.unready) })
	p.Bound("requests for copies", 2*view.MaxMembers*shard.MaxPartitions, func() int { return len(l.asks) })
	ticker := p.NewTimer(l.onTick)
	p.OnStart(func() error { ticker.Every(tick); return nil })
	return nil
}

func newServer(p layers.Peer) *server { return &server{Peer: p, seed: xxhash.Sum64String(p.Name)} }

func (l *layer) other(id view.ID) *server {
	if i := slices.IndexFunc(l.others, func(s *server) bool { return s.ID == id }); i >= 0 {
		return l.others[i]
	}
	return nil
}

func (l *layer) begin(r layers.Reach) {
	l.self, l.parts = newServer(r.Self), make([]part, len(l.stored))
	n, _ := strconv.Atoi(r.Settings.Get(redundancySetting))
	l.redundancy = min(max(n, 1), MaxRedundancy)
	for i := range l.parts {
		p := &l.parts[i]
		if p.number, p.changed = i, true; l.stored[i] {
			l.become(p, shard.Copying)
		}
		l.touch(p)
	}
}

func (l *layer) onReach(r layers.Reach) {
	if l.self == nil {
		l.begin(r)
	}
	var gone []*server
	l.reach = r
	l.others, gone = membership.Follow(l.others, &r, func(s *server) view.ID { return s.ID }, func(peer layers.Peer) *server {
		l.inform(peer.ID)
		return newServer(peer)
	})
	for _, lost := range gone {
		lost.lost = true
		for i := range l.parts {
			l.lose(&l.parts[i], lost)
		}
	}
	l.reshuffle = true
	l.reviewer.Schedule()
}

// inform tells a peer that has come in reach all that this server holds.
func (l *layer) inform(peer view.ID) {
	var states []byte
	for i := range l.parts {
		if p := &l.parts[i]; p.mine != shard.None {
			states = p.appendState(states)
		}
	}
	l.sendStates(peer, states)
}

func (p *part) appendState(buf []byte) []byte {
	return append(binary.AppendUvarint(buf, uint64(p.number)), byte(p.mine))
}

func (l *layer) sendStates(to view.ID, states []byte) {
	msg := stack.NewMessage(states)
	codec.Push(&msg, kindStates, codec.Flag(l.self.leaving))
	l.send(to, msg)
}

func (l *layer) send(to view.ID, msg stack.Message) {
	stack.Down(l.port, layers.Send{To: to, Msg: msg})
}

func (l *layer) onReceive(e layers.Receive) {
	kind, ok := e.Msg.Pop()
	if ok && kind == layers.Passing {
		stack.Up(l.port, e)
		return
	}
	var number, ticket, made uint64
	switch s := l.other(e.From); {
	case s == nil:
	case kind == kindStates:
		l.onStates(s, e.Msg)
	case !codec.Pop(&e.Msg, &number, &ticket) || number >= uint64(len(l.parts)):
	case kind == kindAsk:
		l.asks = append(l.asks, shard.Copy{Partition: int(number), To: s.ID, Ticket: ticket | asked})
		l.reviewer.Schedule()
	case kind == kindGiven && codec.Pop(&e.Msg, &made):
		l.settle(&l.parts[number], &l.parts[number].debts, ticket, made == 1)
	}
}

func (l *layer) onStates(s *server, msg stack.Message) {
	leaving, _ := msg.Pop()
	for in := (codec.Reader{Rest: msg.Bytes()}); in.More(); {
		if number, state := in.Int(len(l.parts)), shard.State(in.Uvarint(uint64(shard.Draining))); !in.Bad {
			l.learn(&l.parts[number], s, state)
		}
	}
	l.reshuffle = l.reshuffle || !s.told || s.leaving != (leaving == 1)
	s.told, s.leaving = true, leaving == 1
	l.reviewer.Schedule()
}

// asked marks the ticket of a copy that a peer has asked for.
const asked = 1 << 63

func (l *layer) onCopied(e shard.Copied) {
	if p := &l.parts[e.Partition]; e.Ticket&asked == 0 {
		l.settle(p, &p.gifts, e.Ticket, e.OK)
	} else {
		l.send(e.To, codec.Header(kindGiven, uint64(e.Partition), e.Ticket&^asked, codec.Flag(e.OK)))
	}
}

func (l *layer) onShutdown(e stack.Shutdown) {
	if l.self == nil || l.port.Has(layers.Storage) {
		stack.Down(l.port, e)
		return
	}
	l.self.leaving, l.reshuffle = true, true
	for _, s := range l.others {
		l.sendStates(s.ID, nil)
	}
	l.reviewer.Schedule()
}
