package sequencer

import (
	"slices"
	"sort"

	"github.com/pilha-go/pilha/internal/batch"
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/view"
)

const (
	// shortTail covers how far a member can fall behind before it is excluded: a window of
	// casts that it has not acknowledged, and one that it has not been told to deliver.
	shortTail = 2 * (4<<20 + codec.MaxCost)
	// longTail bounds the tail while a process that has gone from the view may come back.
	longTail = 64 << 20
	// A batch that costs less than copyBelow is copied, or it would keep alive the far larger
	// buffer that it arrived in.
	copyBelow = 4 << 10
)

// A tail is the latest batches that this process has delivered, without gaps.
type tail struct {
	batches queue.Queue[batch.Placed]
	cost    int
	awaited []absentee // in the order in which they went
}

// An absentee is a process that has gone from the view.
type absentee struct {
	name string
	from uint64 // where the short tail began when it went
}

func (t *tail) add(b *batch.Placed) {
	t.batches.Push(*b)
	if b.Cost() < copyBelow {
		t.batches.At(t.batches.Len() - 1).Detach()
	}
	t.cost += b.Cost()
	t.trim()
}

func (t *tail) trim() {
	for t.cost > shortTail {
		oldestIsAwaited := len(t.awaited) > 0 && t.batches.At(0).Position >= t.awaited[0].from
		switch {
		case !oldestIsAwaited:
			oldest := t.batches.Pop()
			t.cost -= oldest.Cost()
		case t.cost > longTail:
			t.awaited = t.awaited[1:] // it will need the whole state
		default:
			return
		}
	}
}

// followView keeps the tail for those who have gone, until they are members again.
func (t *tail) followView(was, now view.View) {
	from := t.shortStart()
	for _, m := range was.All() {
		known := slices.ContainsFunc(t.awaited, func(a absentee) bool { return a.name == m.Name })
		if !now.Has(m.ID) && !known && len(t.awaited) < view.MaxMembers {
			t.awaited = append(t.awaited, absentee{m.Name, from})
		}
	}
	t.awaited = slices.DeleteFunc(t.awaited, func(a absentee) bool {
		return slices.ContainsFunc(now.Members, func(m view.Member) bool { return m.Name == a.name })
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

// find returns the index of the batch that follows a position, and whether the tail has that.
func (t *tail) find(position uint64) (int, bool) {
	i := sort.Search(t.batches.Len(), func(i int) bool { return t.batches.At(i).Position >= position })
	return i, i < t.batches.Len() && t.batches.At(i).Position == position
}
