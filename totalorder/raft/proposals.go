package raft

import (
	"maps"
	"slices"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/pilha-go/pilha/internal/batch"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/view"
)

// maxWaiting bounds the bytes of the batches that wait at the leader.
const maxWaiting = 2 * batch.GroupWindow

// A proposalQueue holds the senders' batches at the leader until there is room for them in the log.
type proposalQueue struct {
	waiting queue.Queue[batch.Batch]
	cost    int
	// accepted is how many of each sender's messages are in the log or waiting, as far as this term shows.
	accepted map[view.ID]uint64
	// turnedAway are the senders that have had a batch dropped for want of room.
	turnedAway []view.ID
}

func newProposalQueue() *proposalQueue { return &proposalQueue{accepted: map[view.ID]uint64{}} }

func (q *proposalQueue) isEmpty() bool { return q.waiting.Len() == 0 }

// add keeps a batch if it is the sender's next, so that the log holds it at most once for each term.
// Delivered is how many of its own messages the sender has delivered.
func (q *proposalQueue) add(b *batch.Batch, delivered uint64, isSenderInView bool) {
	next := max(q.accepted[b.Sender], delivered)
	if b.First != next {
		return
	}
	if q.cost > maxWaiting {
		if isSenderInView && !slices.Contains(q.turnedAway, b.Sender) {
			q.turnedAway = append(q.turnedAway, b.Sender)
		}
		return
	}
	q.accepted[b.Sender] = b.First + b.Count
	q.waiting.Push(*b)
	q.cost += b.Cost()
}

// peek returns the first batches as entries, until they fill so many bytes.
func (q *proposalQueue) peek(room int) []*pb.Entry {
	var entries []*pb.Entry
	for i := 0; i < q.waiting.Len() && room > 0; i++ {
		b := q.waiting.At(i)
		entries = append(entries, batchEntry(b))
		room -= b.Cost()
	}
	return entries
}

// drop removes the first n batches.
func (q *proposalQueue) drop(n int) {
	for range n {
		b := q.waiting.Pop()
		q.cost -= b.Cost()
	}
}

// takeTurnedAway returns, once there is room again, the senders that should submit their batches again.
func (q *proposalQueue) takeTurnedAway() []view.ID {
	if q.cost >= maxWaiting/2 {
		return nil
	}
	senders := q.turnedAway
	q.turnedAway = nil
	return senders
}

// forgetLeavers drops the counts of the senders that are no longer in the view.
func (q *proposalQueue) forgetLeavers(config *configuration) {
	maps.DeleteFunc(q.accepted, func(id view.ID, _ uint64) bool { return !config.hasIncarnation(id) })
}
