// Package hashtable is a [shard.Table] in memory. Records lie back to back in a few large
// slices, which hold no pointers and so cost the collector nothing.
package hashtable

import (
	"bytes"
	"slices"

	"github.com/pilha-go/pilha/internal/shard"
)

const (
	// The table is split into segments by the top segmentBits of the hash, so that growing or
	// compacting it holds the stack up for a small part of the data at a time.
	segmentBits  = 8
	segmentShift = 64 - segmentBits
)

// A Table is a server's records. The zero value is empty and ready for use.
type Table struct {
	segments [1 << segmentBits]*segment // each is nil until it is needed
	note     []byte
	sink     uint64 // Prefetch adds to it, so that the compiler keeps its reads
}

func segmentOf(hash uint64) uint64 { return hash >> segmentShift }

// segmentSpan returns all the hashes of a segment.
func segmentSpan(number uint64) shard.Span {
	first := number << segmentShift
	return shard.Span{First: first, Last: first | (1<<segmentShift - 1)}
}

func intersect(a, b shard.Span) shard.Span {
	return shard.Span{First: max(a.First, b.First), Last: min(a.Last, b.Last)}
}

// Prefetch reads the slot of each hash, and then the record that each slot leads to. It hardly
// branches on what it reads, so the processor waits for many cache misses at once.
func (t *Table) Prefetch(hashes []uint64) {
	for _, hash := range hashes {
		if s := t.segments[segmentOf(hash)]; s != nil {
			t.sink += uint64(s.slots[s.home(tagOf(hash))])
		}
	}
	for _, hash := range hashes {
		if s := t.segments[segmentOf(hash)]; s != nil {
			if entry := s.slots[s.seek(tagOf(hash))]; entry != empty {
				t.sink += uint64(s.arena[entry.offset()])
			}
		}
	}
}

func (t *Table) find(k shard.Key) (*segment, record) {
	s := t.segments[segmentOf(k.Hash)]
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
	number := segmentOf(k.Hash)
	if t.segments[number] == nil {
		t.segments[number] = newSegment()
	}
	t.segments[number].put(k, h, value)
}

// Scan implements [shard.Table].
func (t *Table) Scan(span shard.Span, fn func(shard.Key, shard.Head)) {
	for number := segmentOf(span.First); number <= segmentOf(span.Last); number++ {
		if s := t.segments[number]; s != nil {
			s.scan(intersect(span, segmentSpan(number)), fn)
		}
	}
}

// Clear implements [shard.Table].
func (t *Table) Clear(span shard.Span) {
	for number := segmentOf(span.First); number <= segmentOf(span.Last); number++ {
		whole := segmentSpan(number)
		part := intersect(span, whole)
		if part == whole {
			t.segments[number] = nil
			continue
		}
		var keys []shard.Key
		t.Scan(part, func(k shard.Key, _ shard.Head) {
			keys = append(keys, shard.Key{Hash: k.Hash, Name: bytes.Clone(k.Name)})
		})
		for _, k := range keys {
			t.segments[number].put(k, shard.Head{}, nil)
		}
	}
}

// Note implements [shard.Table].
func (t *Table) Note() []byte { return t.note }

// SetNote implements [shard.Table].
func (t *Table) SetNote(note []byte) { t.note = slices.Clone(note) }

// Sync does nothing, since the table is in memory.
func (*Table) Sync() {}

// Size returns the bytes that the table has allocated.
func (t *Table) Size() (size int) {
	for _, s := range t.segments {
		if s != nil {
			size += s.size()
		}
	}
	return size
}
