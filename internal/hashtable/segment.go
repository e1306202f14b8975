package hashtable

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/pilha-go/pilha/internal/shard"
)

var le = binary.LittleEndian

// A record is its stamp (8 bytes), origin (4), whether it is live and its value's size (4),
// its key's size (4), the key, and the value. A large value lies elsewhere, and the record
// has its number (4).
type record []byte

const (
	recordHeader = 20
	liveBit      = 1 << 31
	maxInline    = 1 << 10
	// Records begin at multiples of align, so 32 bits reach 16 GiB of them in a segment.
	align = 4
)

func (r record) size() int    { return int(le.Uint32(r[12:]) &^ liveBit) }
func (r record) key() []byte  { return r[recordHeader : recordHeader+le.Uint32(r[16:])] }
func (r record) rest() []byte { return r[recordHeader+le.Uint32(r[16:]):] }
func (r record) length() int  { return lengthOf(len(r.key()), r.size()) }

func (r record) head() shard.Head {
	return shard.Head{Version: shard.Version{Stamp: le.Uint64(r), Origin: le.Uint32(r[8:])}, Size: r.size(), Live: le.Uint32(r[12:])&liveBit != 0}
}

func lengthOf(key, value int) int {
	if value > maxInline {
		value = 4
	}
	return (recordHeader + key + value + align - 1) &^ (align - 1)
}

// A slot is zero, or a tag and where its record is. The tag is the 32 bits of the hash that
// follow the segment's.
type slot uint64

func tagOf(hash uint64) uint32           { return uint32(hash >> (32 - segmentBits)) }
func slotOf(tag uint32, offset int) slot { return slot(tag)<<32 | slot(offset/align+1) }
func (s slot) tag() uint32               { return uint32(s >> 32) }
func (s slot) offset() int               { return (int(uint32(s)) - 1) * align }

// A segment has open addressing, with its slots in the order of their tags, so a span of
// hashes is a run of slots. They do not wrap round: the last is always empty, and more are
// added to keep it so.
type segment struct {
	slots       []slot
	homes, used int

	arena   []byte
	garbage int

	large      [][]byte
	vacant     []uint32 // among those
	largeBytes int
}

const minHomes = 8

func newSegment() *segment { return &segment{slots: make([]slot, minHomes+1), homes: minHomes} }

func (s *segment) home(tag uint32) int { return int(uint64(tag) * uint64(s.homes) >> 32) }

// seek returns the first slot that has the tag, or where that would be.
func (s *segment) seek(tag uint32) int {
	i := s.home(tag)
	for s.slots[i] != 0 && s.slots[i].tag() < tag {
		i++
	}
	return i
}

func (s *segment) find(k shard.Key) (int, record) {
	tag := tagOf(k.Hash)
	i := s.seek(tag)
	for ; s.slots[i] != 0 && s.slots[i].tag() == tag; i++ {
		if r := record(s.arena[s.slots[i].offset():]); bytes.Equal(r.key(), k.Name) {
			return i, r
		}
	}
	return i, nil
}

func (s *segment) value(r record) []byte {
	if r.size() > maxInline {
		return s.large[le.Uint32(r.rest())]
	}
	return r.rest()[:r.size()]
}

func (s *segment) put(k shard.Key, h shard.Head, value []byte) {
	i, r := s.find(k)
	if r != nil && r.size() > maxInline {
		number := le.Uint32(r.rest())
		s.large[number], s.vacant, s.largeBytes = nil, append(s.vacant, number), s.largeBytes-r.size()
	}
	switch length := lengthOf(len(k.Name), len(value)); {
	case h.Stamp == 0 && r == nil:
	case h.Stamp == 0:
		s.garbage += r.length()
		s.remove(i)
	case r != nil && length == r.length():
		s.write(r, k, h, value)
		return
	default:
		if r == nil {
			s.makeRoom(i)
		} else {
			s.garbage += r.length()
		}
		s.slots[i] = slotOf(tagOf(k.Hash), len(s.arena))
		s.write(s.allocate(length), k, h, value)
	}
	s.tidy()
}

func (s *segment) write(r record, k shard.Key, h shard.Head, value []byte) {
	size := uint32(len(value))
	if h.Live {
		size |= liveBit
	}
	le.PutUint64(r, h.Stamp)
	le.PutUint32(r[8:], h.Origin)
	le.PutUint32(r[12:], size)
	le.PutUint32(r[16:], uint32(len(k.Name)))
	if copy(r[recordHeader:], k.Name); len(value) <= maxInline {
		copy(r.rest(), value)
		return
	}
	if len(s.vacant) == 0 {
		s.large, s.vacant = append(s.large, nil), append(s.vacant, uint32(len(s.large)))
	}
	number := s.vacant[len(s.vacant)-1]
	s.large[number], s.vacant, s.largeBytes = bytes.Clone(value), s.vacant[:len(s.vacant)-1], s.largeBytes+len(value)
	le.PutUint32(r.rest(), number)
}

func (s *segment) allocate(length int) record {
	at := len(s.arena)
	if uint64(at+length) >= align<<32-align {
		panic("a segment of the table in memory is full")
	}
	s.arena = slices.Grow(s.arena, length)[:at+length]
	return s.arena[at:]
}

// makeRoom frees slot i, by moving the run that begins there.
func (s *segment) makeRoom(i int) {
	end := i
	for s.slots[end] != 0 {
		end++
	}
	if end == len(s.slots)-1 {
		s.slots = append(s.slots, 0)
	}
	copy(s.slots[i+1:], s.slots[i:end])
	s.used++
}

func (s *segment) remove(i int) {
	for ; s.slots[i+1] != 0 && s.home(s.slots[i+1].tag()) <= i; i++ {
		s.slots[i] = s.slots[i+1]
	}
	s.slots[i] = 0
	s.used--
}

// tidy keeps the slots from an eighth to three quarters full, and the garbage below a third.
func (s *segment) tidy() {
	if 4*s.used > 3*s.homes || 8*s.used < s.homes && s.homes > minHomes {
		const spare = 64 // beyond the last home
		old, next := s.slots, 0
		s.homes = max(minHomes, 2*s.used)
		s.slots = make([]slot, s.homes+1, s.homes+1+min(spare, s.homes))
		for _, o := range old {
			if o != 0 {
				next = max(next, s.home(o.tag()))
				if s.slots[next], next = o, next+1; next == len(s.slots) {
					s.slots = append(s.slots, 0)
				}
			}
		}
	}
	if live := len(s.arena) - s.garbage; 2*s.garbage > live {
		old := s.arena
		s.arena, s.garbage = make([]byte, 0, live+live/8), 0
		for i, o := range s.slots {
			if o != 0 {
				r := record(old[o.offset():])
				s.slots[i] = slotOf(o.tag(), len(s.arena))
				s.arena = append(s.arena, r[:r.length()]...)
			}
		}
	}
}

func (s *segment) scan(span shard.Span, fn func(shard.Key, shard.Head)) {
	first, last := tagOf(span.First), tagOf(span.Last)
	for i := s.home(first); i < len(s.slots); i++ {
		switch o := s.slots[i]; {
		case o == 0 && i >= s.home(last), o.tag() > last:
			return
		case o != 0 && o.tag() >= first:
			r := record(s.arena[o.offset():])
			if k := shard.KeyOf(r.key()); span.First <= k.Hash && k.Hash <= span.Last {
				fn(k, r.head())
			}
		}
	}
}
