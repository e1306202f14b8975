package kv

import (
	"bytes"
	"slices"

	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const (
	// bumped marks the origin of a version that a master has made, for a firm write.
	bumped = 1
	// readBudget is how many bytes of values one piece may read, short of one more.
	readBudget = 1 << 20
	// maxLent is how many bytes of values may be on their way to one coordinator, likewise.
	maxLent     = 32 << 20
	prefetchRun = 64
)

type status uint8

const (
	pending  status = iota // not done; it is for the next round
	ended                  // its result stands
	deferred               // not done, as the budget is used up
	doubtful               // it may have been done before, and cannot be done again
)

// A task is an operation on its way.
//
// A write has its coordinator's stamp. If its master is lost it goes again with that stamp, so
// however often and however late it is done, it is one write. Where it finds a newer record,
// which may be from a faster clock, it comes back and goes again as firm: the master then puts
// it above any record. That is a new write each time, so a firm one is never sent twice.
type task struct {
	kind       Kind
	status     status
	again      bool // it was sent to a master that was lost
	firm       bool
	maxRead    int32 // it is not sent to another server
	key        shard.Key
	value, old []byte
	stamp      uint64
}

// isTooLarge reports whether the caller wants to make room before it reads a value of that size.
func (t *task) isTooLarge(size int) bool { return t.maxRead > 0 && size > int(t.maxRead) }

// A run is a piece, at its master. The table's job has its tasks and results until it ends.
type run struct {
	tasks   []task
	results []Result
	indexes []int32
	origin  uint32 // the coordinator's
	master  uint32
	values  []byte
	scratch []byte
	reput   map[shard.Version]bool
	reputs  int // their bytes

	own    *piece // or else:
	from   view.ID
	ticket uint64
	// The bytes of all the values that have been read for the coordinator, which the jobs
	// count, and of those that it had received when it asked.
	lent     *uint64
	received uint64
}

// master is the state of a server towards the pieces that it is given.
type master struct {
	accesses uint64
	runs     map[uint64]*run
	lent     map[view.ID]*uint64
	touched  []uint64 // by partition, the last access that has listed it
}

func (s *Store) execute(r *run) {
	s.accesses++
	s.runs[s.accesses] = r
	r.master = s.origin | bumped
	a := shard.Access{Ticket: s.accesses, Run: r.apply}
	if s.touched == nil {
		s.touched = make([]uint64, len(s.place.Parts))
	}
	for n, i := range r.indexes {
		t := &r.tasks[i]
		p := shard.PartitionOf(t.key.Hash, len(s.touched))
		if s.touched[p] != a.Ticket {
			s.touched[p], a.Partitions = a.Ticket, append(a.Partitions, p)
		}
		if t.kind == OpCAS && !slices.Contains(a.Exclusive, p) {
			a.Exclusive = append(a.Exclusive, p)
		}
		if t.kind != OpSet && len(s.place.Others) > 0 {
			a.Reads = append(slices.Grow(a.Reads, len(r.indexes)-n), t.key)
		}
	}
	stack.Down(s.port, a)
}

func (s *Store) onAccessed(e shard.Accessed) {
	r := s.runs[e.Ticket]
	if delete(s.runs, e.Ticket); r.own != nil {
		s.answered(r.own, e.Refused)
	} else {
		stack.Down(s.port, layers.Send{To: r.from, Msg: encodeReply(r, e.Refused)})
	}
}

// apply does the tasks in order. One that must wait for another round holds its key's back.
func (r *run) apply(table shard.Table) {
	held := map[uint64]bool{}
	full := r.lent != nil && *r.lent > r.received+maxLent
	var hashes [prefetchRun]uint64
	deferring := false // what follows a deferred read must not overtake it
	for n, i := range r.indexes {
		if n%prefetchRun == 0 {
			next := r.indexes[n:min(n+prefetchRun, len(r.indexes))]
			for j, i := range next {
				hashes[j] = r.tasks[i].key.Hash
			}
			table.Prefetch(hashes[:len(next)])
		}
		switch t := &r.tasks[i]; {
		case deferring || len(r.values) >= readBudget:
			t.status = deferred
		case len(held) > 0 && held[t.key.Hash]:
		case full && t.kind == OpGet: // the reply goes behind those values, so it comes when there is room
			held[t.key.Hash] = true
		default:
			t.status = r.do(table, t, &r.results[i])
			deferring = t.status == deferred
			if t.status == pending {
				held[t.key.Hash] = true
			}
		}
	}
	if r.lent != nil {
		*r.lent += uint64(len(r.values))
	}
}

// putAgain is for a write that has been done, or superseded by another of its coordinator's.
// The other holders may lack that record still.
func (r *run) putAgain(table shard.Table, t *task, h shard.Head) status {
	switch {
	case r.reput[h.Version]:
	case h.Stamp == t.stamp:
		table.Put(t.key, h, h, t.value)
	case r.reputs >= readBudget:
		return pending
	default:
		if r.reput == nil {
			r.reput = map[shard.Version]bool{}
		}
		r.reput[h.Version], r.reputs = true, r.reputs+h.Size
		table.Put(t.key, h, h, table.Value(t.key, nil))
	}
	return ended
}

func (r *run) do(table shard.Table, t *task, result *Result) status {
	old, version := table.Head(t.key), shard.Version{Stamp: t.stamp, Origin: r.origin}
	overtaken := !version.After(old.Version)
	switch {
	case t.again && overtaken && t.kind == OpSet && old.Origin == r.origin:
		return r.putAgain(table, t, old)
	case t.again && overtaken:
		return doubtful
	case t.kind == OpGet && old.Live && t.isTooLarge(old.Size):
		result.Size = old.Size
		return deferred
	case t.kind == OpGet && old.Live:
		at := len(r.values)
		r.values = table.Value(t.key, r.values)
		result.Value, result.OK = r.values[at:len(r.values):len(r.values)], true
		return ended
	case !t.kind.writes():
		result.OK = old.Live
		return ended
	case t.kind == OpCAS && !r.holds(table, t, old):
		return ended
	case overtaken && !t.firm && r.own == nil: // a coordinator cannot lose itself
		return pending
	case overtaken:
		version = shard.Version{Stamp: old.Stamp + 1, Origin: r.master}
	}
	if result.OK = old.Live; t.kind == OpDel {
		table.Put(t.key, old, shard.Head{Version: version}, nil)
	} else {
		table.Put(t.key, old, shard.Head{Version: version, Size: len(t.value), Live: true}, t.value)
	}
	return ended
}

func (r *run) holds(table shard.Table, t *task, h shard.Head) bool {
	if !h.Live || h.Size != len(t.old) {
		return false
	}
	r.scratch = table.Value(t.key, r.scratch[:0])
	return bytes.Equal(r.scratch, t.old)
}
