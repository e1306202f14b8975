package freshness

import (
	"encoding/binary"
	"time"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/view"
)

// An update is one part of the master's, held back.
type update struct {
	serial  uint64
	master  view.ID
	stamp   time.Duration // by its clock
	born    time.Duration // by this replica's, at the earliest
	data    []byte
	touches []layers.Touch
	applied bool
	planned uint64 // the last plan that has taken it
}

func (u *update) size() int { return len(u.data) + 24*len(u.touches) }

func appendParts(buf []byte, parts []layers.Part) []byte {
	for _, p := range parts {
		buf = binary.AppendUvarint(binary.AppendUvarint(buf, uint64(p.Size)), uint64(len(p.Touches)))
		for _, t := range p.Touches {
			buf = binary.AppendVarint(binary.AppendVarint(binary.AppendUvarint(buf, t.Key), t.Before), t.After)
		}
	}
	return buf
}

func readParts(declarations, data []byte) (parts []*update, ok bool) {
	in := codec.Reader{Rest: declarations}
	for in.More() {
		size := in.Int(len(data) + 1)
		u := &update{data: data[:size:size], touches: make([]layers.Touch, in.Int(len(in.Rest)/3+1))}
		for i := range u.touches {
			u.touches[i] = layers.Touch{Key: in.Uvarint(1<<64 - 1), Before: in.Varint(), After: in.Varint()}
		}
		parts, data = append(parts, u), data[size:]
	}
	return parts, !in.Bad && len(data) == 0
}

// A change is an update, as one of its keys sees it.
type change struct {
	*update
	before, after int64
}

// A chain is the pending changes of one key, oldest first.
type chain struct {
	changes []change
	planned uint64 // the last plan that has taken any
	taken   int    // how many
}

// A ledger is the precedence graph of the pending updates.
type ledger struct {
	order   queue.Queue[*update] // the first is pending; others may have been applied
	chains  map[uint64]*chain
	serial  uint64
	born    time.Duration // of the latest
	pending int
	bytes   int // of order
	plans   uint64
}

func (g *ledger) add(u *update, born time.Duration) {
	if g.pending == 0 {
		g.born = born
	}
	if g.chains == nil {
		g.chains = map[uint64]*chain{}
	}
	g.serial, g.born, g.pending, g.bytes = g.serial+1, max(g.born, born), g.pending+1, g.bytes+u.size()
	u.serial, u.born = g.serial, g.born
	g.order.Push(u)
	for _, t := range u.touches {
		c := g.chains[t.Key]
		if c == nil {
			c = &chain{}
			g.chains[t.Key] = c
		}
		if n := len(c.changes); n > 0 && c.changes[n-1].update == u {
			c.changes[n-1].after = t.After
		} else {
			c.changes = append(c.changes, change{u, t.Before, t.After})
		}
	}
}

// remove is for an update whose predecessors have been removed.
func (g *ledger) remove(u *update) {
	u.applied = true
	g.pending--
	for _, t := range u.touches {
		if c := g.chains[t.Key]; c != nil && c.changes[0].update == u {
			if c.changes[0], c.changes = (change{}), c.changes[1:]; len(c.changes) == 0 {
				delete(g.chains, t.Key)
			}
		}
	}
	for g.order.Len() > 0 && (*g.order.At(0)).applied {
		g.bytes -= g.order.Pop().size()
	}
}

func (g *ledger) oldest() *update {
	if g.order.Len() == 0 {
		return nil
	}
	return *g.order.At(0)
}
