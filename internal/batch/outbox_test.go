package batch

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/stack"
)

// outboxOf returns an outbox that has taken messages of the given sizes, and closed its batch.
func outboxOf(t *testing.T, sizes ...int) *Outbox {
	var o Outbox
	for _, size := range sizes {
		require.NoError(t, o.Add(new(stack.NewMessage(make([]byte, size)))))
	}
	o.Close()
	return &o
}

// submitAll returns First and Count of each batch that the outbox has to submit.
func submitAll(o *Outbox) (batches [][2]uint64) {
	for b := o.Submit(); b != nil; b = o.Submit() {
		batches = append(batches, [2]uint64{b.First, b.Count})
	}
	return batches
}

func TestSmallMessagesShareABatchAndALargeOneGoesAlone(t *testing.T) {
	o := outboxOf(t, 1, 2, largeMessage, 3)
	assert.Equal(t, [][2]uint64{{0, 2}, {2, 1}, {3, 1}}, submitAll(o))
}

func TestRewindSubmitsAgainWhatHasNotBeenRetired(t *testing.T) {
	o := outboxOf(t, 1, largeMessage)
	submitAll(o)
	o.Retire()
	assert.Empty(t, submitAll(o))
	o.Rewind()
	assert.Equal(t, [][2]uint64{{1, 1}}, submitAll(o))
	o.Retire()
	assert.True(t, o.Empty())
	assert.Zero(t, o.Cost())
}

func TestParseRefusesABatchThatIsCutShort(t *testing.T) {
	msg := outboxOf(t, 5, 0, 7).Submit().Message()
	data := msg.Bytes()
	var b Batch
	require.True(t, b.Parse(stack.NewMessage(data)))
	assert.EqualValues(t, 3, b.Count)
	for size := range data {
		assert.False(t, b.Parse(stack.NewMessage(data[:size])), "cut at %d", size)
	}
}
