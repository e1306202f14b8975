package kv

import (
	"errors"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

// Spec implements [stack.Declarer].
func (*Store) Spec() stack.Spec {
	return stack.Spec{Name: "kv", Needs: []stack.Guarantee{shard.Partitioning, layers.HybridTime}}
}

// Attach implements [stack.Layer].
func (s *Store) Attach(p *stack.Port) error {
	if s.port != nil {
		return errors.New("this store has been in a stack already; create another")
	}
	s.port = p
	s.master = newMaster(p, &s.info.place)
	s.coordinator = newCoordinator(p, &s.info.place, s.master, s.room)
	p.OnStart(func() error {
		origin := p.Rand().Uint32()
		s.coordinator.origin = origin &^ masterOriginBit
		s.master.origin = origin | masterOriginBit
		return nil
	})

	stack.OnUp(p, func(e layers.Clocked) { s.coordinator.clock = e.Clock })
	stack.OnUp(p, s.onPlacement)
	stack.OnUp(p, s.info.setCensus)
	stack.OnUp(p, s.info.setAudit)
	stack.OnUp(p, s.info.setStatus)
	stack.OnUp(p, s.onAccessed)
	stack.OnUp(p, s.onReceive)
	stack.OnDown(p, s.coordinator.onShutdown)

	p.Gauge("partitions_underreplicated", "Partitions of the whole store with too few ready holders.",
		func() float64 { return float64(s.info.place.Underreplicated()) })
	return nil
}

func (s *Store) onPlacement(e shard.Placement) {
	s.info.setPlacement(e)
	s.master.forgetLostCoordinators()
	s.coordinator.rerouteFromLostMasters()
}

func (s *Store) onAccessed(e shard.Accessed) {
	done := s.master.takeExecution(e.Ticket)
	if done.local != nil {
		s.coordinator.onAnswered(done.local, e.Refused)
	} else {
		s.master.reply(done, e.Refused)
	}
}

func (s *Store) onReceive(e layers.Receive) {
	var kind, ticket uint64
	wellFormed := codec.Pop(&e.Msg, &kind, &ticket)
	if !wellFormed {
		return
	}
	switch kind {
	case kindRequest:
		s.master.onRequest(e.From, ticket, e.Msg.Bytes())
	case kindReply:
		s.coordinator.onReply(e.From, ticket, e.Msg.Bytes())
	}
}
