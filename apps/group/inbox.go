package group

import (
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/view"
)

// An item is something that waits for the program.
type item struct {
	kind uint64
	from *view.Member
	data []byte
	own  int   // how many of this process's broadcasts the item holds
	peer *peer // set for a kindDirect

	// These are set by a Replica.
	call     call // for its own message
	sender   view.ID
	position uint64 // in the total order

	view *view.View   // set for a kindView
	step func() error // set for a kindStep
}

func (i *item) cost() int { return len(i.data) + overhead }

// An inbox holds items until the program takes them. The endpoint's lock guards it.
type inbox struct {
	items queue.Queue[item]
	cost  int    // the total cost of items
	taken uint64 // how many messages and other items the program has taken
}

func (in *inbox) push(i *item) {
	in.items.Push(*i)
	in.cost += i.cost()
}

// take removes the oldest item. It reports whether that has drained the inbox to releaseAt, in
// which case the stack must be told.
func (in *inbox) take() (i item, drained bool) {
	i = in.items.Pop()
	return i, in.countTaken(i.cost())
}

// takeBroadcast is like take, but removes only the first broadcast of the oldest item, which the
// caller has found to be a pack.
func (in *inbox) takeBroadcast(pack *item) (data []byte, drained bool) {
	cost := pack.cost()
	data, pack.data, _ = codec.Cut(pack.data)
	if len(pack.data) > 0 {
		cost -= pack.cost()
	} else {
		in.items.Pop()
	}
	return data, in.countTaken(cost)
}

// skipToLatestView drops the views at the front that a later view follows at once.
func (in *inbox) skipToLatestView() {
	for in.items.Len() > 1 && in.items.At(0).kind == kindView && in.items.At(1).kind == kindView {
		skipped := in.items.Pop()
		in.cost -= skipped.cost()
	}
}

func (in *inbox) countTaken(cost int) (drained bool) {
	wasAbove := in.cost > releaseAt
	in.cost -= cost
	in.taken++
	return wasAbove && in.cost <= releaseAt
}
