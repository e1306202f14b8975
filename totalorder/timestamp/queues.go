package timestamp

import (
	"slices"

	"github.com/pilha-go/pilha/internal/batch"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/view"
)

// A rank is a batch's place in the order of one view.
type rank struct {
	stamp  uint64
	sender int // the sender's index among the view's members, which breaks ties
}

func (r rank) before(other rank) bool {
	if r.stamp != other.stamp {
		return r.stamp < other.stamp
	}
	return r.sender < other.sender
}

// A stamped is a batch with its rank.
type stamped struct {
	batch.Batch
	rank
}

// A senderQueue holds the batches of one member that are not stable yet.
type senderQueue struct {
	id        view.ID
	batches   queue.Queue[stamped]
	lastStamp uint64 // the member's latest timestamp; its next is higher
	tentative int    // how many batches, from the front, have been delivered tentatively
}

// senderQueues has a queue for each member, in the order of the view.
type senderQueues []senderQueue

func newSenderQueues(members []view.Member) senderQueues {
	queues := make(senderQueues, len(members))
	for i, m := range members {
		queues[i].id = m.ID
	}
	return queues
}

// indexOf returns the index of a member's queue, or -1.
func (qs senderQueues) indexOf(id view.ID) int {
	return slices.IndexFunc(qs, func(q senderQueue) bool { return q.id == id })
}

// first returns the batch with the lowest rank, or nil.
func (qs senderQueues) first() (first *stamped) {
	for i := range qs {
		first = qs[i].earlier(0, first)
	}
	return first
}

// firstUndelivered is first, among the batches that have not been delivered tentatively.
func (qs senderQueues) firstUndelivered() (first *stamped) {
	for i := range qs {
		first = qs[i].earlier(qs[i].tentative, first)
	}
	return first
}

// earlier returns the queue's batch at an index if it ranks before best, and otherwise best. Best
// may be nil.
func (q *senderQueue) earlier(index int, best *stamped) *stamped {
	if index >= q.batches.Len() {
		return best
	}
	b := q.batches.At(index)
	if best == nil || b.before(best.rank) {
		return b
	}
	return best
}

// pop removes the oldest batch, and reports whether it has been delivered tentatively.
func (q *senderQueue) pop() (b batch.Batch, delivered bool) {
	delivered = q.tentative > 0
	if delivered {
		q.tentative--
	}
	return q.batches.Pop().Batch, delivered
}

// stable reports whether every member, other than except, has been heard from at or after a stamp.
func (qs senderQueues) stable(stamp uint64, except view.ID) bool {
	for i := range qs {
		if qs[i].lastStamp < stamp && qs[i].id != except {
			return false
		}
	}
	return true
}
