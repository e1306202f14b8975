package group

import (
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/view"
)

const (
	// These are kinds of message, and of the items that hold them.
	kindCommand = iota + 1 // a Broadcast of a Replica
	kindBarrier            // a Broadcast that marks the place of a read
	kindDirect             // a Send
	kindCredit             // a Send that says how many bytes the program has taken
	kindPack               // a Broadcast or a Cast of a Group

	// These are only kinds of item.
	kindView
	kindExcluded
	kindStep // work for a Replica's machine, such as a snapshot or a restore
)

// An item is something that waits for the program.
type item struct {
	kind uint64
	from *view.Member
	data []byte
	own  int         // how many of this process's broadcasts the item holds
	flow *directFlow // set for a kindDirect
	call call        // set for a Replica's own message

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

func (in *inbox) countTaken(cost int) (drained bool) {
	wasAbove := in.cost > releaseAt
	in.cost -= cost
	in.taken++
	return wasAbove && in.cost <= releaseAt
}
