package kv

import (
	"errors"
	"maps"

	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

var errDetached = errors.New("the store is in no stack; pass it to stack.New")

// Spec implements [stack.Declarer].
func (*Store) Spec() stack.Spec {
	return stack.Spec{Name: "kv", Needs: []stack.Guarantee{shard.Partitioning, layers.HybridTime}}
}

// Attach implements [stack.Layer].
func (s *Store) Attach(p *stack.Port) error {
	if s.port != nil {
		return errors.New("this store has been in a stack already; create another")
	}
	s.port, s.retrier = p, p.NewTimer(s.retry)
	s.pieces, s.runs = map[uint64]*piece{}, map[uint64]*run{}
	s.received, s.lent = map[view.ID]uint64{}, map[view.ID]*uint64{}
	p.OnStart(func() error {
		s.origin = p.Rand().Uint32() &^ bumped
		return nil
	})
	stack.OnUp(p, func(e layers.Clocked) { s.clock = e.Clock })
	stack.OnUp(p, func(e shard.Placement) {
		s.locked(func() { s.place.Update(e) })
		maps.DeleteFunc(s.received, func(id view.ID, _ uint64) bool { return !s.place.Has(id) })
		maps.DeleteFunc(s.lent, func(id view.ID, _ *uint64) bool { return !s.place.Has(id) })
		s.reroute()
	})
	stack.OnUp(p, func(e shard.Census) { s.locked(func() { s.census = e }) })
	stack.OnUp(p, func(e shard.Audit) { s.locked(func() { s.audit = e }) })
	stack.OnUp(p, func(e view.Status) { s.locked(func() { s.reason = e.Reason }) })
	stack.OnUp(p, s.onAccessed)
	stack.OnUp(p, s.onReceive)
	stack.OnDown(p, func(stack.Shutdown) {
		s.closing = true
		s.finishClosing()
	})
	s.ops = p.NewCounter("operations_total", "Operations that this server has been given by its own clients.")
	s.forwarded = p.NewCounter("operations_forwarded_total", "Those that it has passed to another server.")
	s.latency = p.NewHistogram("call_seconds", "How long a call takes.")
	p.Bound("calls", maxInFlight/callWeight, func() int { return s.calls })
	p.Gauge("partitions_underreplicated", "Partitions of the whole store with too few ready holders.", func() float64 { return float64(s.place.Underreplicated()) })
	return nil
}

func (s *Store) locked(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

func (s *Store) finishClosing() {
	if s.closing && !s.closed && s.calls == len(s.parked) {
		s.closed = true
		s.retry()
		stack.Down(s.port, stack.Shutdown{})
	}
}
