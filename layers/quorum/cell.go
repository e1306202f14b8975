package quorum

import (
	"cmp"
	"encoding/binary"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
)

// counterLimit bounds the counters that a peer may send, which leaves room to count on from them.
const counterLimit = 1 << 62

// A version orders the writes of a cell, by its fields in turn.
type version struct {
	// generation is raised by a FORCE. It comes first, so that a write which follows a FORCE is above
	// all that an absent server has.
	generation uint64
	count      uint64 // of the cell's writes
	process    uint64 // that made the write; it breaks ties
}

// next returns the version for a write that follows v.
func (v version) next(generation, process uint64) version {
	return version{generation: max(v.generation, generation), count: v.count + 1, process: process}
}

func (v version) compare(other version) int {
	return cmp.Or(
		cmp.Compare(v.generation, other.generation),
		cmp.Compare(v.count, other.count),
		cmp.Compare(v.process, other.process),
	)
}

type cell struct {
	version version
	value   string
	stable  bool // a write quorum is known to have this version
}

func appendCell(buf []byte, c *cell) []byte {
	buf = binary.AppendUvarint(buf, c.version.count<<1|codec.Flag(c.stable))
	buf = binary.AppendUvarint(buf, c.version.generation)
	buf = binary.LittleEndian.AppendUint64(buf, c.version.process)
	return codec.AppendBytes(buf, c.value)
}

// readCell undoes appendCell. To save a copy, it leaves the value out unless the cell is newer than have.
func readCell(in *codec.Reader, have version) cell {
	var c cell
	countAndStable := in.Uvarint(counterLimit)
	c.version.count = countAndStable >> 1
	c.stable = countAndStable&1 == 1
	c.version.generation = in.Uvarint(counterLimit)
	c.version.process = in.Uint64()
	value := in.Bytes(layers.MaxCell)
	if c.version.compare(have) > 0 {
		c.value = string(value)
	}
	return c
}
