package hashtable

import (
	"bytes"
	"encoding/binary"

	"github.com/pilha-go/pilha/internal/shard"
)

var le = binary.LittleEndian

// A record is a segment's arena from where one record begins. It has a header, the key, and the
// value. A value of more than maxInline bytes lies elsewhere, and the record has its number instead.
type record []byte

// The offsets of the header's fields, and its length.
const (
	stampAt      = 0  // 8 bytes
	originAt     = 8  // 4 bytes
	valueSizeAt  = 12 // 4 bytes, with liveBit
	keySizeAt    = 16 // 4 bytes
	recordHeader = 20
)

const (
	liveBit    = 1 << 31
	maxInline  = 1 << 10
	numberSize = 4 // of a large value's number
	// Records begin at multiples of align, so 32 bits reach 16 GiB of them in a segment.
	align = 4
)

// lengthOf returns the bytes that a record takes up in the arena.
func lengthOf(keySize, valueSize int) int {
	if valueSize > maxInline {
		valueSize = numberSize
	}
	return (recordHeader + keySize + valueSize + align - 1) &^ (align - 1)
}

func (r record) keyEnd() uint32   { return recordHeader + le.Uint32(r[keySizeAt:]) }
func (r record) key() []byte      { return r[recordHeader:r.keyEnd()] }
func (r record) afterKey() []byte { return r[r.keyEnd():] }
func (r record) valueSize() int   { return int(le.Uint32(r[valueSizeAt:]) &^ liveBit) }
func (r record) isLarge() bool    { return r.valueSize() > maxInline }
func (r record) length() int      { return lengthOf(len(r.key()), r.valueSize()) }

// largeNumber returns the number of a large record's value.
func (r record) largeNumber() uint32 { return le.Uint32(r.afterKey()) }

func (r record) head() shard.Head {
	return shard.Head{
		Version: shard.Version{Stamp: le.Uint64(r[stampAt:]), Origin: le.Uint32(r[originAt:])},
		Size:    r.valueSize(),
		Live:    le.Uint32(r[valueSizeAt:])&liveBit != 0,
	}
}

// largeValues keeps a segment's large values by number, so that compacting need not copy them.
type largeValues struct {
	byNumber [][]byte
	vacant   []uint32 // the numbers that can be used again
	bytes    int
}

// add keeps a copy of a value, and returns its number.
func (l *largeValues) add(value []byte) uint32 {
	if len(l.vacant) == 0 {
		l.vacant = append(l.vacant, uint32(len(l.byNumber)))
		l.byNumber = append(l.byNumber, nil)
	}
	last := len(l.vacant) - 1
	number := l.vacant[last]
	l.vacant = l.vacant[:last]
	l.byNumber[number] = bytes.Clone(value)
	l.bytes += len(value)
	return number
}

func (l *largeValues) remove(number uint32) {
	l.bytes -= len(l.byNumber[number])
	l.byNumber[number] = nil
	l.vacant = append(l.vacant, number)
}
