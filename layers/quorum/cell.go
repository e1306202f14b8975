package quorum

import (
	"cmp"
	"encoding/binary"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A version counts a cell's writes. The process that made it breaks ties. The era comes first, so
// that a write which follows a FORCE is above all that an absent server has.
type version struct{ era, count, process uint64 }

func (v version) next(era, process uint64) version {
	return version{max(v.era, era), v.count + 1, process}
}

func (v version) compare(o version) int {
	return cmp.Or(cmp.Compare(v.era, o.era), cmp.Compare(v.count, o.count), cmp.Compare(v.process, o.process))
}

type cell struct {
	version
	value  string
	stable bool // a write quorum is known to have it
}

func (*layer) Encode(buf []byte, c *cell) []byte {
	buf = binary.AppendUvarint(binary.AppendUvarint(buf, c.count<<1|codec.Flag(c.stable)), c.era)
	return codec.AppendBytes(binary.LittleEndian.AppendUint64(buf, c.process), c.value)
}

// readCell leaves the value out unless the cell is newer than have.
func readCell(in *codec.Reader, have version) cell {
	head := in.Uvarint(1 << 62)
	c := cell{version: version{count: head >> 1, era: in.Uvarint(1 << 62), process: in.Uint64()}, stable: head&1 == 1}
	if value := in.Bytes(layers.MaxCell); c.compare(have) > 0 {
		c.value = string(value)
	}
	return c
}

func (l *layer) cell(key uint64) cell {
	if c := l.cells.Find(key); c != nil {
		return *c
	}
	return cell{}
}

// update keeps the newer of two cells, and reports whether that has changed its own.
func (l *layer) update(key uint64, mine *cell, theirs cell) bool {
	switch order := theirs.compare(mine.version); {
	case order > 0:
		l.cells.Show(key, theirs.value, theirs.count-mine.count)
		*mine = theirs
	case order == 0 && theirs.stable && !mine.stable:
		mine.stable = true
	default:
		return false
	}
	return true
}

// Merge passes news on, since its sender may crash before it has reached all.
func (l *layer) Merge(from view.ID, key uint64, in *codec.Reader) {
	i, mine := l.cells.Make(key)
	if theirs := readCell(in, mine.version); !in.Bad && l.update(key, mine, theirs) {
		l.cells.Touch(i, from)
	}
}

func (l *layer) fetch(keys stack.Message) stack.Message {
	var buf []byte
	for in := (codec.Reader{Rest: keys.Bytes()}); in.More(); {
		c := l.cell(in.Uvarint(1<<64 - 1))
		buf = l.Encode(buf, &c)
	}
	return stack.NewMessage(buf)
}

func (l *layer) store(from view.ID, cells stack.Message) {
	for in := (codec.Reader{Rest: cells.Bytes()}); in.More(); {
		l.Merge(from, in.Uvarint(1<<64-1), &in)
	}
	l.cells.Publish()
}
