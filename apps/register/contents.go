package register

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/pilha-go/pilha/internal/mix"
)

// pageSize is the unit, in registers, of allocation and of snapshots.
const pageSize = 4096

type page [pageSize]int64

// contents is the replicated state machine.
type contents struct {
	size    int
	pages   []*page           // nil where nothing has been written
	readers []*snapshotReader // the snapshots that are open
	applied uint64            // how many writes, adds and CASes the contents reflect
	digest  uint64            // the sum of a term for each register, so a write updates it in O(1)
	fetched int64             // means nothing; it keeps the compiler from dropping the reads of prefetch
}

func newContents(size int) *contents {
	n := (size + pageSize - 1) / pageSize
	return &contents{size: size, pages: make([]*page, n), digest: mix.Of(uint64(size))}
}

func (c *contents) get(index int) int64 {
	if p := c.pages[index/pageSize]; p != nil {
		return p[index%pageSize]
	}
	return 0
}

func (c *contents) set(index int, value int64) {
	n := index / pageSize
	if c.pages[n] == nil {
		c.pages[n] = new(page)
	}
	for _, r := range c.readers {
		r.preserve(n, index%pageSize)
	}
	slot := &c.pages[n][index%pageSize]
	salt := mix.Of(^uint64(index))
	oldTerm := mix.Of(salt + uint64(*slot))
	newTerm := mix.Of(salt + uint64(value))
	c.digest += newTerm - oldTerm
	*slot = value
}

func (c *contents) check(op Op) error {
	switch {
	case op.Kind > OpCAS:
		return fmt.Errorf("%w: there is no operation of kind %d", ErrRange, op.Kind)
	case op.Index < 0 || op.Index >= c.size:
		return fmt.Errorf("%w: there is no register %d; use 0 to %d", ErrRange, op.Index, c.size-1)
	}
	return nil
}

// prefetchOps is how many operations have their registers fetched from memory at once.
const prefetchOps = 32

// prefetch brings the registers of some operations into the processor's cache. In a large array nearly
// every operation misses the cache, and the misses overlap only in a loop as short as this one.
func (c *contents) prefetch(ops []Op) {
	var sum int64
	for i := range ops {
		if index := ops[i].Index; index >= 0 && index < c.size {
			sum += c.get(index)
		}
	}
	c.fetched = sum
}

// do carries out an operation that has passed check.
func (c *contents) do(op Op) Result {
	if op.Kind == OpRead {
		return Result{Value: c.get(op.Index)}
	}
	c.applied++
	old := c.get(op.Index)
	r := op.applyTo(old)
	if r.Value != old {
		c.set(op.Index, r.Value)
	}
	return r
}

// applyTo returns the outcome of a write to a register that holds old.
func (op *Op) applyTo(old int64) Result {
	switch op.Kind {
	case OpCAS:
		if old != op.Old {
			return Result{Value: old}
		}
		return Result{Value: op.Value, Swapped: true}
	case OpAdd:
		sum := old + op.Value
		overflows := (sum > old) != (op.Value > 0)
		if overflows {
			err := fmt.Errorf("%w: %d plus %d overflows a 64-bit register; it is unchanged", ErrRange, old, op.Value)
			return Result{Value: old, Err: err}
		}
		return Result{Value: sum}
	default:
		return Result{Value: op.Value}
	}
}

// An update is a series of writes. Each is a varint with the index above kindBits bits of kind,
// then Value and, for a CAS, Old.
const (
	kindBits = 2
	kindMask = 1<<kindBits - 1
)

func appendWrite(buf []byte, op *Op) []byte {
	buf = binary.AppendUvarint(buf, uint64(op.Index)<<kindBits|uint64(op.Kind))
	buf = binary.AppendVarint(buf, op.Value)
	if op.Kind == OpCAS {
		buf = binary.AppendVarint(buf, op.Old)
	}
	return buf
}

var errMalformed = errors.New("another replica sent a malformed update")

// applyWrites carries out the writes of another replica's update.
func (c *contents) applyWrites(data []byte) error {
	var ops [prefetchOps]Op
	for len(data) > 0 {
		count := 0
		for ; count < len(ops) && len(data) > 0; count++ {
			var ok bool
			data, ok = c.cutWrite(data, &ops[count])
			if !ok {
				return errMalformed
			}
		}
		c.prefetch(ops[:count])
		for i := range count {
			c.do(ops[i])
		}
	}
	return nil
}

// cutWrite decodes the first write of an update into op, and reports whether it is well formed.
func (c *contents) cutWrite(data []byte, op *Op) (rest []byte, ok bool) {
	head, n := binary.Uvarint(data)
	if n <= 0 || head>>kindBits >= uint64(c.size) {
		return nil, false
	}
	data = data[n:]
	*op = Op{Kind: Kind(head & kindMask), Index: int(head >> kindBits)}

	op.Value, n = binary.Varint(data)
	if n <= 0 {
		return nil, false
	}
	data = data[n:]

	if op.Kind == OpCAS {
		op.Old, n = binary.Varint(data)
		if n <= 0 {
			return nil, false
		}
		data = data[n:]
	}
	return data, true
}
