package raft

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/batch"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const testSender view.ID = 11

// largeBatches returns a sender's first n batches, each of one message of the largest size.
func largeBatches(t *testing.T, n int) []batch.Batch {
	payload := make([]byte, layers.MaxPayload)
	var outbox batch.Outbox
	var batches []batch.Batch
	for range n {
		require.NoError(t, outbox.Add(new(stack.NewMessage(payload))))
		b := *outbox.Submit()
		b.Sender = testSender
		batches = append(batches, b)
		outbox.Retire()
	}
	return batches
}

func TestTheLeaderTakesEachBatchOnceAndInOrder(t *testing.T) {
	batches := largeBatches(t, 3)
	q := newProposalQueue()
	for _, i := range []int{1, 0, 0, 2, 1} {
		q.add(&batches[i], 0, true)
	}
	var firsts []uint64
	for _, e := range q.peek(maxWaiting) {
		b, err := batchOf(e)
		require.NoError(t, err)
		firsts = append(firsts, b.First)
	}
	assert.Equal(t, []uint64{0, 1}, firsts)
}

func TestASenderThatWasTurnedAwayIsCalledOnceThereIsRoom(t *testing.T) {
	q := newProposalQueue()
	for _, b := range largeBatches(t, maxWaiting/layers.MaxPayload+2) {
		q.add(&b, 0, true)
	}
	assert.Empty(t, q.takeTurnedAway())

	q.drop(q.waiting.Len())
	assert.Equal(t, []view.ID{testSender}, q.takeTurnedAway())
	assert.Empty(t, q.takeTurnedAway())
}
