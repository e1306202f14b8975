// Package hashtable is a [shard.Table] in memory. Records lie back to back in a few large
// slices, which hold no pointers and so cost the collector nothing.
package hashtable

import (
	"bytes"
	"slices"

	"github.com/pilha-go/pilha/internal/shard"
)

// The table is split by the top bits of the hash, so that growing or compacting it holds
// the stack up for a small part of the data at a time.
const segmentBits = 8

// A Table is empty at first.
type Table struct {
	segments [1 << segmentBits]*segment
	note     []byte
	sink     uint64
}

func (t *Table) segment(hash uint64) *segment { return t.segments[hash>>(64-segmentBits)] }

// Prefetch reads each slot, and then the record that it leads to. As it hardly branches on
// them, the processor waits for many at once.
func (t *Table) Prefetch(hashes []uint64) {
	for _, hash := range hashes {
		if s := t.segment(hash); s != nil {
			t.sink += uint64(s.slots[s.home(tagOf(hash))])
		}
	}
	for _, hash := range hashes {
		if s := t.segment(hash); s != nil {
			if slot := s.slots[s.seek(tagOf(hash))]; slot != 0 {
				t.sink += uint64(s.arena[slot.offset()])
			}
		}
	}
}

func (t *Table) find(k shard.Key) (*segment, record) {
	s := t.segment(k.Hash)
	if s == nil {
		return nil, nil
	}
	_, r := s.find(k)
	return s, r
}

// Head implements [shard.Table].
func (t *Table) Head(k shard.Key) shard.Head {
	if _, r := t.find(k); r != nil {
		return r.head()
	}
	return shard.Head{}
}

// Value implements [shard.Table].
func (t *Table) Value(k shard.Key, buf []byte) []byte {
	if s, r := t.find(k); r != nil {
		return append(buf, s.value(r)...)
	}
	return buf
}

// Put implements [shard.Table].
func (t *Table) Put(k shard.Key, _, h shard.Head, value []byte) {
	s := &t.segments[k.Hash>>(64-segmentBits)]
	if *s == nil {
		*s = newSegment()
	}
	(*s).put(k, h, value)
}

// Scan implements [shard.Table].
func (t *Table) Scan(span shard.Span, fn func(shard.Key, shard.Head)) {
	for i := span.First >> (64 - segmentBits); i <= span.Last>>(64-segmentBits); i++ {
		if s := t.segments[i]; s != nil {
			s.scan(within(span, i), fn)
		}
	}
}

// within returns the part of a span that lies in a segment.
func within(span shard.Span, segment uint64) shard.Span {
	first := segment << (64 - segmentBits)
	return shard.Span{First: max(span.First, first), Last: min(span.Last, first|(1<<(64-segmentBits)-1))}
}

// Clear implements [shard.Table].
func (t *Table) Clear(span shard.Span) {
	for i := span.First >> (64 - segmentBits); i <= span.Last>>(64-segmentBits); i++ {
		if part := within(span, i); part.Last-part.First == 1<<(64-segmentBits)-1 {
			t.segments[i] = nil
		} else {
			var keys []shard.Key
			t.Scan(part, func(k shard.Key, _ shard.Head) {
				keys = append(keys, shard.Key{Hash: k.Hash, Name: bytes.Clone(k.Name)})
			})
			for _, k := range keys {
				t.segments[i].put(k, shard.Head{}, nil)
			}
		}
	}
}

// Note implements [shard.Table].
func (t *Table) Note() []byte { return t.note }

// SetNote implements [shard.Table].
func (t *Table) SetNote(note []byte) { t.note = slices.Clone(note) }

// Sync does nothing.
func (*Table) Sync() {}

// Size returns the bytes that the table has allocated.
func (t *Table) Size() (size int) {
	for _, s := range t.segments {
		if s != nil {
			size += cap(s.arena) + 8*cap(s.slots) + s.largeBytes
		}
	}
	return size
}
