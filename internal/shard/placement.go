package shard

import (
	"slices"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/view"
)

// MaxPartitions bounds the partitions of a store.
const MaxPartitions = 4096

// PartitionsSetting names the setting that holds their number.
const PartitionsSetting = "partitions"

// A State is how a server stands to a partition.
type State uint8

// The states. A holder passes through them in this order, but may go back to Behind.
const (
	None     State = iota
	Copying        // it takes writes, and is getting the older records
	Behind         // it had caught up, and is getting what another took in its absence
	Ready          // it has caught up with all holders in reach
	Draining       // it takes no writes, and is handing its records over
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
	// Holders are those in reach, this server included, in the order of their claims.
	// Nobody may change the slice.
	Holders []Holder
	// Roll is equal on servers that see the same holders.
	Roll uint64
	// Master is the holder that requests go to, or zero if there is none yet.
	Master view.ID
	// Term changes whenever Master does.
	Term uint64
	// Orphaned is set for a moment after a master was lost without handing over.
	Orphaned bool
}

// StateOf returns how a server stands to the partition.
func (p *Part) StateOf(id view.ID) State {
	if i := slices.IndexFunc(p.Holders, func(h Holder) bool { return h.ID == id }); i >= 0 {
		return p.Holders[i].State
	}
	return None
}

// Placement travels both ways from the partition layer, with news of who holds what. The
// first has all partitions.
type Placement struct {
	Reach      layers.Reach
	Redundancy int
	Changed    []Part
}

// A Map is the sum of the placements so far.
type Map struct {
	layers.Reach
	Redundancy int
	Parts      []Part // empty before the first
}

// Update takes in a placement.
func (m *Map) Update(p Placement) {
	if m.Reach, m.Redundancy = p.Reach, p.Redundancy; m.Parts == nil {
		m.Parts = make([]Part, len(p.Changed))
	}
	for _, part := range p.Changed {
		m.Parts[part.Number] = part
	}
}

// Of returns the partition that a hash falls in.
func (m *Map) Of(hash uint64) *Part { return &m.Parts[PartitionOf(hash, len(m.Parts))] }

// Mine returns how this server stands to a partition.
func (m *Map) Mine(partition int) State { return m.Parts[partition].StateOf(m.Self.ID) }

// Underreplicated counts the partitions with fewer ready holders than they should have.
func (m *Map) Underreplicated() (n int) {
	for _, p := range m.Parts {
		ready := 0
		for _, h := range p.Holders {
			if h.State == Ready {
				ready++
			}
		}
		if ready < m.Redundancy {
			n++
		}
	}
	return n
}
