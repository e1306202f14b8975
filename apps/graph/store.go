package graph

import (
	"errors"
	"slices"
	"sort"
	"sync"

	"github.com/cespare/xxhash/v2"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/transaction"
)

type version struct {
	record
	at uint64 // the position of the transaction that wrote it
}

// A store is one replica's graph, with the versions that transactions may still read.
// Only the stack's goroutine changes it, under the lock.
type store struct {
	mu sync.RWMutex

	position, horizon uint64
	nodes, edges      int
	bytes             int64  // the total size of their records
	digest            uint64 // the sum of a hash of each record

	// items has the latest version of each item, and the index has its place under its itemKey.
	// The place is given to another item only once no version of this one is kept.
	items pool[version]
	index index

	older    map[handle][]version     // each item's earlier versions, oldest first
	replaced queue.Queue[replacement] // one for each of those, in the order in which they were replaced
	readers  []*snapshotReader        // the snapshots that are open
}

// A replacement says that an item's oldest version is hidden from a position on.
type replacement struct {
	handle
	at uint64
}

func newStore() *store {
	return &store{older: map[handle][]version{}, index: index{many: map[transaction.Key]map[handle]int32{}}}
}

// locate finds the place of an id, whose itemKey is k.
func (s *store) locate(id string, k transaction.Key) (h handle, known bool) {
	var room [1]handle
	for _, h := range s.index.find(room[:0], k) {
		if s.items.at(h).id() == id {
			return h, true
		}
	}
	return 0, false
}

// versionAt returns the item as it was at a position, which is not before the horizon.
func (s *store) versionAt(h handle, at uint64) record {
	if v := s.items.at(h); v.at <= at {
		return v.record
	}
	older := s.older[h]
	if n := sort.Search(len(older), func(i int) bool { return older[i].at > at }); n > 0 {
		return older[n-1].record
	}
	return ""
}

var errMalformed = errors.New("a record is malformed")

// apply takes the next transaction's update: records, each after its length.
func (s *store) apply(update []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.position++
	for len(update) > 0 {
		var data []byte
		data, update, _ = codec.Cut(update) // an empty record is not well formed either
		r := record(data)
		if !r.wellFormed() {
			return errMalformed
		}
		s.put(r)
	}
	return nil
}

// put writes a version at the store's position. Deleting a node also deletes its edges, so
// an update need not name them.
func (s *store) put(r record) {
	id := r.id()
	key := itemKey(id)
	h, known := s.locate(id, key)
	if !known && !r.exists() {
		return
	}
	if !known {
		h = s.items.take()
		s.index.add(key, h)
	}
	v := s.items.at(h)
	old := *v
	for _, reader := range s.readers {
		reader.preserve(h, old.record)
	}
	*v = version{record: r, at: s.position}
	if known {
		s.older[h] = append(s.older[h], old)
		s.replaced.Push(replacement{h, s.position})
	}
	r.eachKeyOnlyIn(old.record, func(k transaction.Key) { s.index.add(k, h) })
	s.count(old.record, -1)
	s.count(r, 1)
	if old.isNode() && !r.isNode() {
		s.deleteEdges(id)
	}
}

// count adds a record to the totals, or with a sign of -1 takes it out.
func (s *store) count(r record, sign int) {
	switch {
	case r.isNode():
		s.nodes += sign
	case r.isEdge():
		s.edges += sign
	default:
		return
	}
	s.bytes += int64(sign * len(r))
	s.digest += uint64(sign) * xxhash.Sum64String(string(r))
}

func (s *store) deleteEdges(node string) {
	edges := s.index.find(nil, outKey(node))
	edges = s.index.find(edges, inKey(node))
	edges = slices.DeleteFunc(edges, func(h handle) bool { return !s.items.at(h).isEdge() })
	slices.Sort(edges) // so that a simulation repeats
	for _, h := range slices.Compact(edges) {
		if p := s.items.at(h).fields(); p.from == node || p.to == node {
			s.put(tombstone(p.id))
		}
	}
}

// collect moves the horizon forward, and drops about budget bytes of the versions that are hidden
// there. It reports whether more are left.
func (s *store) collect(horizon uint64, budget int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	const overhead = 128
	s.horizon = max(s.horizon, horizon)
	for s.replaced.Len() > 0 && s.replaced.At(0).at <= s.horizon {
		if budget <= 0 {
			return true
		}
		h := s.replaced.Pop().handle
		budget -= len(s.older[h][0].record) + overhead
		s.dropOldest(h)
	}
	return false
}

func (s *store) dropOldest(h handle) {
	older := s.older[h]
	latest := s.items.at(h)
	dropped := older[0].record
	older[0] = version{}
	next := latest.record // the version that follows the dropped one
	if len(older) > 1 {
		next = older[1].record
		s.older[h] = older[1:]
	} else {
		delete(s.older, h)
	}
	dropped.eachKeyOnlyIn(next, func(k transaction.Key) { s.index.remove(k, h) })
	if len(older) == 1 && !latest.exists() {
		s.index.remove(itemKey(latest.id()), h)
		s.items.release(h)
	}
}

// get returns an item as it was at a position.
func (s *store) get(id string, at uint64) (record, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if at < s.horizon {
		return "", transaction.ErrTooOld
	}
	if h, known := s.locate(id, itemKey(id)); known {
		return s.versionAt(h, at), nil
	}
	return "", nil
}

// scanStep is how many items a scan looks at before it lets the stack have the lock.
const scanStep = 4096

// scan returns the items that had a key at a position. It may also return other items, and some
// items twice.
func (s *store) scan(k transaction.Key, at uint64) ([]record, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	handles := s.index.find(make([]handle, 0, 16), k)
	found := make([]record, 0, len(handles))
	for i, h := range handles {
		if i%scanStep == scanStep-1 {
			s.mu.RUnlock()
			s.mu.RLock() // a writer that waits gets in between
		}
		if r := s.versionAt(h, at); r.exists() {
			found = append(found, r)
		}
	}
	if at < s.horizon {
		return nil, transaction.ErrTooOld
	}
	return found, nil
}
