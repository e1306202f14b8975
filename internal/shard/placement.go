package shard

import (
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/view"
)

// MaxPartitions bounds the partitions of a store.
const MaxPartitions = 4096

// PartitionsSetting names the setting that holds the number of partitions.
const PartitionsSetting = "partitions"

// A State is a server's role for one partition.
type State uint8

// The states. A holder passes through them in this order, but may go back to Behind.
const (
	None     State = iota // it has no records of the partition
	Copying               // it takes writes, and is getting the older records
	Behind                // it had caught up, and is getting what another took in its absence
	Ready                 // it has caught up with all holders in reach
	Draining              // it takes no writes, and is handing its records over
)

func (s State) String() string {
	return [...]string{"none", "copying", "behind", "ready", "draining"}[s]
}

// Writable reports whether a holder in this state takes writes.
func (s State) Writable() bool { return s != None && s != Draining }

// A Holder is a server that has records of a partition.
type Holder struct {
	ID    view.ID // as in the Reach of the same [Placement]
	State State
}

// A Part is a partition, as one server sees it.
type Part struct {
	Number int
	// Holders are those in reach, this server included, highest rendezvous weight first.
	// Nobody may change the slice.
	Holders []Holder
	// HoldersDigest is equal on servers that see the same holders.
	HoldersDigest uint64
	// Master is the holder that requests go to, or zero if there is none yet.
	Master view.ID
	// Term changes whenever Master does.
	Term uint64
	// Orphaned is set for a moment after a master was lost without handing over.
	Orphaned bool
}

// StateOf returns a server's state for the partition.
func (p *Part) StateOf(id view.ID) State {
	for _, h := range p.Holders {
		if h.ID == id {
			return h.State
		}
	}
	return None
}

func (p *Part) readyHolders() (n int) {
	for _, h := range p.Holders {
		if h.State == Ready {
			n++
		}
	}
	return n
}

// Placement travels both ways from the partition layer, with news of who holds what. The
// first placement lists all partitions as changed.
type Placement struct {
	Reach      layers.Reach
	Redundancy int
	Changed    []Part
}

// A Map is who holds what, according to the placements so far.
type Map struct {
	layers.Reach
	Redundancy int
	Parts      []Part // nil before the first placement
}

// Update takes in a placement.
func (m *Map) Update(p Placement) {
	m.Reach = p.Reach
	m.Redundancy = p.Redundancy
	if m.Parts == nil {
		m.Parts = make([]Part, len(p.Changed))
	}
	for _, part := range p.Changed {
		m.Parts[part.Number] = part
	}
}

// Of returns the partition that a hash falls in.
func (m *Map) Of(hash uint64) *Part { return &m.Parts[PartitionOf(hash, len(m.Parts))] }

// Mine returns this server's state for a partition.
func (m *Map) Mine(partition int) State { return m.Parts[partition].StateOf(m.Self.ID) }

// Underreplicated counts the partitions with fewer ready holders than they should have.
func (m *Map) Underreplicated() (n int) {
	for i := range m.Parts {
		if m.Parts[i].readyHolders() < m.Redundancy {
			n++
		}
	}
	return n
}
