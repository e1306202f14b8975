package shard

import (
	"math"
	"math/bits"

	"github.com/cespare/xxhash/v2"
)

// A Key is a record's name, with the hash that places it.
type Key struct {
	Hash uint64
	Name []byte
}

// KeyOf returns the key of that name. The hash is XXH64 with seed 0.
func KeyOf(name []byte) Key { return Key{xxhash.Sum64(name), name} }

// A Span is the hashes from First to Last, both included.
type Span struct{ First, Last uint64 }

// Contains reports whether a hash is in the span.
func (s Span) Contains(hash uint64) bool { return s.First <= hash && hash <= s.Last }

// PartitionOf returns which of n partitions a hash falls in.
func PartitionOf(hash uint64, n int) int {
	p, _ := bits.Mul64(hash, uint64(n))
	return int(p)
}

// SpanOf returns the hashes of partition p of n.
func SpanOf(p, n int) Span {
	if p == n-1 {
		return Span{firstHash(p, n), math.MaxUint64}
	}
	return Span{firstHash(p, n), firstHash(p+1, n) - 1}
}

// firstHash returns the lowest hash of partition p of n, which is p × 2⁶⁴ / n, rounded up.
func firstHash(p, n int) uint64 {
	quotient, remainder := bits.Div64(uint64(p), 0, uint64(n))
	if remainder > 0 {
		quotient++
	}
	return quotient
}

// A Version orders the records of one key. No two of them have the same version.
type Version struct {
	Stamp  uint64 // of a [layers.Clock]; never zero
	Origin uint32 // drawn at random by the process that made it
}

// maxStamp leaves so much room above it that counting on from a stamp cannot overflow.
const maxStamp = math.MaxUint64 - 1<<62

// IsValidStamp reports whether a stamp that has come from another server can be a record's.
func IsValidStamp(stamp uint64) bool { return stamp != 0 && stamp <= maxStamp }

// After reports whether v wins over o.
func (v Version) After(o Version) bool {
	if v.Stamp != o.Stamp {
		return v.Stamp > o.Stamp
	}
	return v.Origin > o.Origin
}

// A Head is a record without its key and value. It is zero if there is no record.
type Head struct {
	Version
	Size int  // of the value
	Live bool // false for a tombstone
}

// A Table is one server's records. Only a [Job] may use it. It keeps none of the bytes that it
// is given.
type Table interface {
	// Prefetch says that these hashes are about to be looked up.
	Prefetch(hashes []uint64)
	// Head returns the head of a key's record.
	Head(k Key) Head
	// Value appends the value of a record to buf.
	Value(k Key, buf []byte) []byte
	// Put replaces the record whose head is old. A zero h removes it.
	Put(k Key, old, h Head, value []byte)
	// Scan calls fn for each record in s, in any order. Fn may not change the table or keep
	// the key's name.
	Scan(s Span, fn func(Key, Head))
	// Clear removes the records in s.
	Clear(s Span)

	// Note returns what SetNote has last been given: a few bytes, which a crash leaves in
	// step with the records.
	Note() []byte
	SetNote(note []byte)
	// Sync holds the job's [Done] back until all changes so far would survive a power
	// failure.
	Sync()
}

// A Job travels down with work on the table. Jobs are run one at a time, in order, and
// perhaps on another goroutine, so Do must touch nothing that a handler uses meanwhile. After
// a crash, the table holds all the changes of the jobs up to some point, and none of the later
// jobs'. If the table fails, the stack stops.
type Job struct{ Do func(Table) }

// Done travels up for each [Job], in order.
type Done struct{}
