package repair

import (
	"slices"

	"github.com/pilha-go/pilha/internal/shard"
)

// A placement is who holds each partition, as the partition layer has last reported it.
type placement struct {
	shard.Map
	// storedAtStart says, by partition, whether the table had records at the start. It is nil until
	// the table has been loaded.
	storedAtStart []bool
}

// isKnown reports whether the first placement has come.
func (p *placement) isKnown() bool { return p.Parts != nil }

func (p *placement) holds(partition int) bool { return p.Mine(partition) != shard.None }

// takesWrites reports whether this server takes writes for the partition of a hash. Before the
// first placement, it has already told its peers that it does for the partitions that it has stored.
func (p *placement) takesWrites(hash uint64) bool {
	if !p.isKnown() {
		return p.storedAtStart[shard.PartitionOf(hash, len(p.storedAtStart))]
	}
	return p.Of(hash).StateOf(p.Self.ID).Writable()
}

// keepWritable filters records in place, and keeps those for which this server takes writes.
func (p *placement) keepWritable(records []record) []record {
	return slices.DeleteFunc(records, func(r record) bool { return !p.takesWrites(r.Hash) })
}

// isOnlyHolder reports whether no other server in reach holds any of the partitions.
func (p *placement) isOnlyHolder(partitions []int) bool {
	if len(p.Others) == 0 {
		return true
	}
	for _, partition := range partitions {
		for _, holder := range p.Parts[partition].Holders {
			if holder.ID != p.Self.ID {
				return false
			}
		}
	}
	return true
}
