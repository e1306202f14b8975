package raft

import (
	"slices"

	etcd "go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
)

// entryOverhead is what an entry counts against a bound in bytes, beside its data.
const entryOverhead = 192

// A log is the entries that a server has, in memory, since Raft cannot wait for a
// read. It may be ahead of the disk; see persist.
type log struct {
	base    place // of the entry before the first
	entries []*pb.Entry
	costs   []int // of all entries up to each, since some earlier base
	dropped int   // the cost at base
}

func (g *log) last() place {
	if n := len(g.entries); n > 0 {
		return place{g.entries[n-1].GetTerm(), g.entries[n-1].GetIndex()}
	}
	return g.base
}

func (g *log) at(index uint64) *pb.Entry { return g.entries[index-g.base.Index-1] }

// append replaces any entries from the first one's index on.
func (g *log) append(entries ...*pb.Entry) {
	if len(entries) == 0 {
		return
	}
	keep := int(entries[0].GetIndex() - g.base.Index - 1)
	g.entries, g.costs = append(g.entries[:keep], entries...), g.costs[:keep]
	for _, e := range entries {
		g.costs = append(g.costs, g.costUpTo(e.GetIndex()-1)+len(e.Data)+entryOverhead)
	}
}

func (g *log) costUpTo(index uint64) int {
	if index <= g.base.Index || len(g.costs) == 0 {
		return g.dropped
	}
	return g.costs[min(index-g.base.Index, uint64(len(g.costs)))-1]
}

// costAfter returns the cost of the entries that follow index.
func (g *log) costAfter(index uint64) int { return g.costUpTo(g.last().Index) - g.costUpTo(index) }

// trim drops the entries up to index.
func (g *log) trim(index uint64) {
	if index <= g.base.Index {
		return
	}
	n := index - g.base.Index
	g.dropped, g.base = g.costUpTo(index), place{g.at(index).GetTerm(), index}
	clear(g.entries[:n])
	g.entries, g.costs = g.entries[n:], g.costs[n:]
}

// storage is the layer as Raft reads it.
type storage struct{ l *layer }

func (s storage) InitialState() (*pb.HardState, *pb.ConfState, error) {
	m := s.l.marks
	return &pb.HardState{Term: &m.term, Vote: &m.vote, Commit: &m.commit}, s.l.roster.confState(), nil
}

func (s storage) Entries(lo, hi, maxSize uint64) ([]*pb.Entry, error) {
	g := &s.l.log
	switch {
	case lo <= g.base.Index:
		return nil, etcd.ErrCompacted
	case hi > g.last().Index+1:
		return nil, etcd.ErrUnavailable
	}
	end := min(lo+1, hi)
	for end < hi && uint64(g.costUpTo(end)-g.costUpTo(lo-1)) <= maxSize {
		end++
	}
	return slices.Clone(g.entries[lo-g.base.Index-1 : end-g.base.Index-1]), nil
}

func (s storage) Term(index uint64) (uint64, error) {
	switch g := &s.l.log; {
	case index < g.base.Index:
		return 0, etcd.ErrCompacted
	case index == g.base.Index:
		return g.base.Term, nil
	case index > g.last().Index:
		return 0, etcd.ErrUnavailable
	default:
		return g.at(index).GetTerm(), nil
	}
}

func (s storage) LastIndex() (uint64, error) { return s.l.log.last().Index, nil }

func (s storage) FirstIndex() (uint64, error) { return s.l.log.base.Index + 1, nil }

// Snapshot says only where the stored one is: Raft's message becomes an offer.
func (s storage) Snapshot() (*pb.Snapshot, error) {
	at := s.l.head.Snapshot.At
	return &pb.Snapshot{Metadata: &pb.SnapshotMetadata{Index: &at.Index, Term: &at.Term}}, nil
}
