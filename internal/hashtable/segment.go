package hashtable

import (
	"bytes"
	"slices"

	"github.com/pilha-go/pilha/internal/shard"
)

// A slot is empty, or has a record's tag and the record's offset in the arena. The tag is the 32
// bits of the key's hash that follow those which select the segment.
type slot uint64

const empty slot = 0

func tagOf(hash uint64) uint32           { return uint32(hash >> (32 - segmentBits)) }
func slotOf(tag uint32, offset int) slot { return slot(tag)<<32 | slot(offset/align+1) }
func (s slot) tag() uint32               { return uint32(s >> 32) }
func (s slot) offset() int               { return (int(uint32(s)) - 1) * align }

// A segment is a hash table with linear probing. A tag's home is the first slot where it may be.
//
// The slots are kept in the order of their tags, so a span of hashes is a run of slots. Probing does
// not wrap round: the last slot is always empty, and more are added to keep it so.
type segment struct {
	slots []slot
	homes int // how many of the first slots are homes
	used  int // how many slots are not empty

	arena   []byte // the records, back to back
	garbage int    // the arena's bytes that belong to no slot
	large   largeValues
}

const (
	minHomes = 8
	// spareSlots is the capacity that is allocated beyond the last home.
	spareSlots = 64
	// maxArena bounds the arena to the offsets that fit in a slot.
	maxArena = align<<32 - align
)

func newSegment() *segment { return &segment{slots: make([]slot, minHomes+1), homes: minHomes} }

func (s *segment) home(tag uint32) int { return int(uint64(tag) * uint64(s.homes) >> 32) }

// seek returns the first slot that has the tag, or where that would be.
func (s *segment) seek(tag uint32) int {
	i := s.home(tag)
	for s.slots[i] != empty && s.slots[i].tag() < tag {
		i++
	}
	return i
}

// find returns a key's slot and record. If it has none, find returns where its slot would be, and nil.
func (s *segment) find(k shard.Key) (int, record) {
	tag := tagOf(k.Hash)
	i := s.seek(tag)
	for ; s.slots[i] != empty && s.slots[i].tag() == tag; i++ {
		if r := record(s.arena[s.slots[i].offset():]); bytes.Equal(r.key(), k.Name) {
			return i, r
		}
	}
	return i, nil
}

func (s *segment) value(r record) []byte {
	if r.isLarge() {
		return s.large.byNumber[r.largeNumber()]
	}
	return r.afterKey()[:r.valueSize()]
}

// put stores a record, or removes it if h is zero.
func (s *segment) put(k shard.Key, h shard.Head, value []byte) {
	i, old := s.find(k)
	if old != nil && old.isLarge() {
		s.large.remove(old.largeNumber())
	}
	if h.Stamp == 0 {
		if old != nil {
			s.garbage += old.length()
			s.removeSlot(i)
		}
		s.tidy()
		return
	}

	length := lengthOf(len(k.Name), len(value))
	if old != nil && old.length() == length {
		s.write(old, k, h, value)
		return
	}
	if old == nil {
		s.insertSlot(i)
	} else {
		s.garbage += old.length()
	}
	s.slots[i] = slotOf(tagOf(k.Hash), len(s.arena))
	s.write(s.allocate(length), k, h, value)
	s.tidy()
}

func (s *segment) write(r record, k shard.Key, h shard.Head, value []byte) {
	size := uint32(len(value))
	if h.Live {
		size |= liveBit
	}
	le.PutUint64(r[stampAt:], h.Stamp)
	le.PutUint32(r[originAt:], h.Origin)
	le.PutUint32(r[valueSizeAt:], size)
	le.PutUint32(r[keySizeAt:], uint32(len(k.Name)))
	copy(r[recordHeader:], k.Name)
	if len(value) <= maxInline {
		copy(r.afterKey(), value)
		return
	}
	number := s.large.add(value)
	le.PutUint32(r.afterKey(), number)
}

func (s *segment) allocate(length int) record {
	at := len(s.arena)
	if uint64(at+length) >= maxArena {
		panic("a segment of the table in memory is full")
	}
	s.arena = slices.Grow(s.arena, length)[:at+length]
	return s.arena[at:]
}

// insertSlot frees slot i, by moving up the run of slots that begins there.
func (s *segment) insertSlot(i int) {
	end := i
	for s.slots[end] != empty {
		end++
	}
	if end == len(s.slots)-1 {
		s.slots = append(s.slots, empty)
	}
	copy(s.slots[i+1:], s.slots[i:end])
	s.used++
}

// removeSlot empties slot i, and moves down those of the following slots that are beyond their homes.
func (s *segment) removeSlot(i int) {
	for ; s.slots[i+1] != empty && s.home(s.slots[i+1].tag()) <= i; i++ {
		s.slots[i] = s.slots[i+1]
	}
	s.slots[i] = empty
	s.used--
}

// tidy keeps the slots from an eighth to three quarters full, and the garbage below a third of the arena.
func (s *segment) tidy() {
	tooFull := 4*s.used > 3*s.homes
	tooEmpty := 8*s.used < s.homes && s.homes > minHomes
	if tooFull || tooEmpty {
		s.resize()
	}
	if 3*s.garbage > len(s.arena) {
		s.compact()
	}
}

// resize makes the slots half full.
func (s *segment) resize() {
	old := s.slots
	s.homes = max(minHomes, 2*s.used)
	s.slots = make([]slot, s.homes+1, s.homes+1+min(spareSlots, s.homes))
	next := 0
	for _, entry := range old {
		if entry == empty {
			continue
		}
		next = max(next, s.home(entry.tag()))
		s.slots[next] = entry
		next++
		if next == len(s.slots) {
			s.slots = append(s.slots, empty)
		}
	}
}

// compact moves the records to a new arena without garbage.
func (s *segment) compact() {
	old := s.arena
	inUse := len(old) - s.garbage
	s.arena = make([]byte, 0, inUse+inUse/8)
	s.garbage = 0
	for i, entry := range s.slots {
		if entry == empty {
			continue
		}
		r := record(old[entry.offset():])
		s.slots[i] = slotOf(entry.tag(), len(s.arena))
		s.arena = append(s.arena, r[:r.length()]...)
	}
}

// scan calls fn for the records in a span that lies within the segment.
func (s *segment) scan(span shard.Span, fn func(shard.Key, shard.Head)) {
	firstTag, lastTag := tagOf(span.First), tagOf(span.Last)
	lastHome := s.home(lastTag)
	for i := s.home(firstTag); i < len(s.slots); i++ {
		entry := s.slots[i]
		if entry == empty && i >= lastHome {
			return
		}
		if entry.tag() > lastTag {
			return
		}
		if entry == empty || entry.tag() < firstTag {
			continue
		}
		// A tag has only part of the hash, so the key may yet lie outside the span.
		r := record(s.arena[entry.offset():])
		if k := shard.KeyOf(r.key()); span.Contains(k.Hash) {
			fn(k, r.head())
		}
	}
}

// size returns the bytes that the segment has allocated.
func (s *segment) size() int {
	const slotSize = 8
	return cap(s.arena) + slotSize*cap(s.slots) + s.large.bytes
}
