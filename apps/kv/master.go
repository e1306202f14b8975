package kv

import (
	"bytes"
	"slices"
	"time"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/shard"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const (
	// freshFor is how old a write may be and still be put above a newer record. That is less
	// than it takes to give a master up: a request that has lain in a paused process may long
	// have been done elsewhere, and superseded.
	freshFor = uint64(500 * time.Millisecond)
	// bumped marks the origin of a version that a master has made in that way.
	bumped = 1
	// readBudget is how many bytes of values one piece may read, short of one more.
	readBudget  = 1 << 20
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
type task struct {
	kind       Kind
	status     status
	again      bool // it was sent to a master that was lost
	key        shard.Key
	value, old []byte
	stamp      uint64
}

// A run is a piece, at its master. The table's job has its tasks and results until it ends.
type run struct {
	tasks   []task
	results []Result
	indexes []int32
	origin  uint32 // the coordinator's
	master  uint32
	now     uint64
	values  []byte
	scratch []byte

	own    *piece // or else:
	from   view.ID
	ticket uint64
}

// master is the state of a server towards the pieces that it is given.
type master struct {
	accesses uint64
	runs     map[uint64]*run
	touched  []uint64 // by partition, the last access that has listed it
}

func (s *Store) execute(r *run) {
	s.accesses++
	s.runs[s.accesses] = r
	r.master, r.now = s.origin|bumped, s.clock.Now()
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
		if t.kind == OpCAS && !slices.Contains(a.Sole, p) {
			a.Sole = append(a.Sole, p)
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

// apply does the tasks in order, until one has to wait for another round.
func (r *run) apply(table shard.Table) {
	var hashes [prefetchRun]uint64
	for n, i := range r.indexes {
		if n%prefetchRun == 0 {
			next := r.indexes[n:min(n+prefetchRun, len(r.indexes))]
			for j, i := range next {
				hashes[j] = r.tasks[i].key.Hash
			}
			table.Prefetch(hashes[:len(next)])
		}
		t := &r.tasks[i]
		if len(r.values) >= readBudget {
			t.status = deferred
		} else if t.status = r.do(table, t, &r.results[i]); t.status == pending {
			return
		}
	}
}

func (r *run) do(table shard.Table, t *task, result *Result) status {
	old, version := table.Head(t.key), shard.Version{Stamp: t.stamp, Origin: r.origin}
	overtaken := !version.After(old.Version)
	switch {
	case t.again && overtaken && t.kind == OpSet && old.Origin == r.origin:
		// The other holders may lack it still.
		table.Put(t.key, old, old, table.Value(t.key, nil))
		return ended
	case t.again && overtaken:
		return doubtful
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
	case overtaken && r.now-min(t.stamp, r.now) > freshFor:
		return pending // its coordinator stamps it afresh, if it is still waiting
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
