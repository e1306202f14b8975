package kv

import (
	"maps"
	"slices"

	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// masterOriginBit is set in the origin of a version that a master makes, to put a write above a
// newer record. It is clear in the origin of a version that a coordinator has stamped.
const masterOriginBit = 1

// A master carries out the requests that coordinators send to this server. It passes each to the
// repair layer as one access.
type master struct {
	port   *stack.Port
	place  *shard.Map
	origin uint32

	lastTicket uint64
	executions map[uint64]*execution // by the ticket of their access
	sentBytes  map[view.ID]*uint64   // of the values read for each coordinator; the jobs count them
	lastListed []uint64              // by partition, the ticket of the last access that has listed it
}

func newMaster(p *stack.Port, place *shard.Map) *master {
	return &master{port: p, place: place, executions: map[uint64]*execution{}, sentBytes: map[view.ID]*uint64{}}
}

// executeLocal takes a request from this server's coordinator, and works on the call's own tasks.
func (m *master) executeLocal(r *request, origin uint32) {
	m.execute(&execution{tasks: r.call.tasks, results: r.call.results, indexes: r.indexes, origin: origin, local: r})
}

// onRequest takes a request from another server's coordinator.
func (m *master) onRequest(from view.ID, ticket uint64, body []byte) {
	e := decodeRequest(body)
	if e == nil || m.place.Parts == nil {
		m.reply(&execution{from: from, ticket: ticket}, true)
		return
	}
	if m.sentBytes[from] == nil {
		m.sentBytes[from] = new(uint64)
	}
	e.from = from
	e.ticket = ticket
	e.sentBytes = m.sentBytes[from]
	m.execute(e)
}

func (m *master) execute(e *execution) {
	m.lastTicket++
	m.executions[m.lastTicket] = e
	e.masterOrigin = m.origin
	if m.lastListed == nil {
		m.lastListed = make([]uint64, len(m.place.Parts))
	}

	access := shard.Access{Ticket: m.lastTicket, Run: e.apply}
	hasPeers := len(m.place.Others) > 0
	for n, i := range e.indexes {
		t := &e.tasks[i]
		partition := shard.PartitionOf(t.key.Hash, len(m.lastListed))
		if m.lastListed[partition] != access.Ticket {
			m.lastListed[partition] = access.Ticket
			access.Partitions = append(access.Partitions, partition)
		}
		if t.kind == OpCAS && !slices.Contains(access.Exclusive, partition) {
			access.Exclusive = append(access.Exclusive, partition)
		}
		// Every operation but a set reports something about the record that it finds.
		if t.kind != OpSet && hasPeers {
			access.Reads = slices.Grow(access.Reads, len(e.indexes)-n)
			access.Reads = append(access.Reads, t.key)
		}
	}
	stack.Down(m.port, access)
}

// takeExecution returns the execution whose access has ended, and forgets it.
func (m *master) takeExecution(ticket uint64) *execution {
	e := m.executions[ticket]
	delete(m.executions, ticket)
	return e
}

func (m *master) reply(e *execution, refused bool) {
	stack.Down(m.port, layers.Send{To: e.from, Msg: encodeReply(e, refused)})
}

func (m *master) forgetLostCoordinators() {
	maps.DeleteFunc(m.sentBytes, func(id view.ID, _ *uint64) bool { return !m.place.Has(id) })
}
