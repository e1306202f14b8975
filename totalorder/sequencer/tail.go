package sequencer

import (
	"encoding/binary"
	"slices"
	"sort"

	"github.com/pilha-go/pilha/internal/batch"
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/view"
)

const (
	// shortTail is the usual size of the tail. It covers how far a member can fall behind before
	// it is excluded: one window of casts that it has not acknowledged, and one window that it
	// has not been told to deliver.
	shortTail = 2 * (4<<20 + codec.MaxCost)
	// longTail bounds the tail while a process that has gone from the view may come back.
	longTail = 64 << 20
	// A batch that costs less than copyBelow is copied, or it would keep alive the far larger
	// buffer that it arrived in.
	copyBelow = 4 << 10
	// pieceSize bounds a piece of the tail, unless the piece is one large batch.
	pieceSize = layers.MaxChunk
)

// A tail is the latest batches that this process has delivered, without gaps.
type tail struct {
	batches queue.Queue[batch.Placed]
	cost    int
	absent  []absentee // the processes for which the tail is kept long, in the order in which they left
}

// An absentee is a process that has gone from the view.
type absentee struct {
	name string
	from uint64 // where the short tail began when the process left
}

func (t *tail) add(b *batch.Placed) {
	t.batches.Push(*b)
	if b.Cost() < copyBelow {
		t.batches.At(t.batches.Len() - 1).Detach()
	}
	t.cost += b.Cost()
	t.trim()
}

// trim drops the oldest batches down to shortTail, except those that an absentee may need. Beyond
// longTail it gives up on the earliest absentee, which will then need the whole state.
func (t *tail) trim() {
	for t.cost > shortTail {
		oldestIsNeeded := len(t.absent) > 0 && t.batches.At(0).Position >= t.absent[0].from
		switch {
		case !oldestIsNeeded:
			oldest := t.batches.Pop()
			t.cost -= oldest.Cost()
		case t.cost > longTail:
			t.absent = t.absent[1:]
		default:
			return
		}
	}
}

// followView notes the processes that have left the view, and forgets those that are members again.
func (t *tail) followView(previous, next view.View) {
	from := t.shortStart()
	for _, m := range previous.All() {
		known := slices.ContainsFunc(t.absent, func(a absentee) bool { return a.name == m.Name })
		if !next.Has(m.ID) && !known && len(t.absent) < view.MaxMembers {
			t.absent = append(t.absent, absentee{m.Name, from})
		}
	}
	t.absent = slices.DeleteFunc(t.absent, func(a absentee) bool {
		return slices.ContainsFunc(next.Members, func(m view.Member) bool { return m.Name == a.name })
	})
	t.trim()
}

// shortStart returns the position at which the tail would begin if it were kept for nobody.
func (t *tail) shortStart() (position uint64) {
	cost := 0
	for i := t.batches.Len() - 1; i >= 0; i-- {
		b := t.batches.At(i)
		cost += b.Cost()
		if cost > shortTail {
			break
		}
		position = b.Position
	}
	return position
}

// find returns the index of the batch that follows a position, and whether the tail has that batch.
func (t *tail) find(position uint64) (index int, found bool) {
	index = sort.Search(t.batches.Len(), func(i int) bool { return t.batches.At(i).Position >= position })
	found = index < t.batches.Len() && t.batches.At(index).Position == position
	return index, found
}

// piece encodes as many batches as fit in a piece, from an index on. It also reports whether they
// end the tail.
func (t *tail) piece(first int) (piece []byte, last bool) {
	for i := first; i < t.batches.Len(); i++ {
		b := t.batches.At(i)
		if len(piece) > 0 && len(piece)+b.Cost() > pieceSize {
			return piece, false
		}
		ordered := b.Message(b.Position, uint64(b.Sender))
		piece = binary.AppendUvarint(piece, uint64(ordered.Len()))
		piece = ordered.AppendTo(piece)
	}
	return piece, true
}
