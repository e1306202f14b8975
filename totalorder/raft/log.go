package raft

import (
	"slices"

	etcd "go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
)

// entryOverhead is what an entry counts against a bound in bytes, beside its data. The sum of the
// two is the entry's cost.
const entryOverhead = 192

// A log is the entries that a server has. It is in memory, since Raft cannot wait for a read, and
// it may be ahead of the disk.
type log struct {
	base    entryID // the entry before the first
	entries []*pb.Entry

	// These are running totals, so only the difference between two has a meaning.
	costs    []int // up to and including each entry
	baseCost int   // up to and including base
}

func (l *log) last() entryID {
	if len(l.entries) == 0 {
		return l.base
	}
	return idOf(l.entries[len(l.entries)-1])
}

// offset returns where the entry of that index is in the slices.
func (l *log) offset(index uint64) uint64 { return index - l.base.Index - 1 }

func (l *log) at(index uint64) *pb.Entry { return l.entries[l.offset(index)] }

// term returns the term of an entry, or Raft's error for one that the log does not have.
func (l *log) term(index uint64) (uint64, error) {
	switch {
	case index < l.base.Index:
		return 0, etcd.ErrCompacted
	case index == l.base.Index:
		return l.base.Term, nil
	case index > l.last().Index:
		return 0, etcd.ErrUnavailable
	default:
		return l.at(index).GetTerm(), nil
	}
}

// has reports whether the log is known to have that very entry.
func (l *log) has(id entryID) bool {
	term, err := l.term(id.Index)
	return err == nil && term == id.Term
}

// lacks reports whether the log is known to be without an entry. A term of zero matches any.
func (l *log) lacks(id entryID) bool {
	if id.Index > l.last().Index {
		return true
	}
	term, err := l.term(id.Index)
	return err == nil && id.Term != 0 && term != id.Term
}

// slice returns the entries from lo to before hi. It stops at maxCost, but returns at least one.
func (l *log) slice(lo, hi, maxCost uint64) ([]*pb.Entry, error) {
	if lo <= l.base.Index {
		return nil, etcd.ErrCompacted
	}
	if hi > l.last().Index+1 {
		return nil, etcd.ErrUnavailable
	}
	end := min(lo+1, hi)
	for end < hi && uint64(l.costBetween(lo-1, end)) <= maxCost {
		end++
	}
	return slices.Clone(l.entries[l.offset(lo):l.offset(end)]), nil
}

// append replaces any entries from the first one's index on.
func (l *log) append(entries ...*pb.Entry) {
	if len(entries) == 0 {
		return
	}
	kept := l.offset(entries[0].GetIndex())
	l.entries = append(l.entries[:kept], entries...)
	l.costs = l.costs[:kept]
	for _, e := range entries {
		before := l.costUpTo(e.GetIndex() - 1)
		l.costs = append(l.costs, before+len(e.Data)+entryOverhead)
	}
}

// trim drops the entries up to and including index.
func (l *log) trim(index uint64) {
	if index <= l.base.Index {
		return
	}
	dropped := index - l.base.Index
	l.baseCost = l.costUpTo(index)
	l.base = idOf(l.at(index))
	clear(l.entries[:dropped])
	l.entries = l.entries[dropped:]
	l.costs = l.costs[dropped:]
}

// costUpTo returns the running total at an index, or at the nearest end of the log.
func (l *log) costUpTo(index uint64) int {
	if index <= l.base.Index || len(l.costs) == 0 {
		return l.baseCost
	}
	lastOffset := uint64(len(l.costs) - 1)
	return l.costs[min(l.offset(index), lastOffset)]
}

// costBetween returns the cost of the entries after one index, up to and including another. It is
// negative if the second is the earlier.
func (l *log) costBetween(after, upTo uint64) int { return l.costUpTo(upTo) - l.costUpTo(after) }

// costAfter returns the cost of the entries that follow index.
func (l *log) costAfter(index uint64) int { return l.costBetween(index, l.last().Index) }

// startOfLast returns the earliest index after which the entries cost no more than maxCost.
func (l *log) startOfLast(maxCost int) uint64 {
	leastTotal := l.costUpTo(l.last().Index) - maxCost
	if leastTotal <= l.baseCost {
		return l.base.Index
	}
	offset, _ := slices.BinarySearch(l.costs, leastTotal)
	return l.entries[offset].GetIndex()
}

// cost returns the cost of all entries.
func (l *log) cost() int { return l.costAfter(0) }
