package mesh

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

func TestAMessageLongerThanTheWindowArrivesWhole(t *testing.T) {
	payload := bytes.Repeat([]byte("0123456789"), window/5)
	var out outbox
	var in inbox
	out.add(stack.NewMessage(payload))

	var arrived [][]byte
	for out.ready() {
		var inFlight []stack.Message
		for out.ready() {
			inFlight = append(inFlight, out.take())
		}
		require.Less(t, out.sent-out.credited, uint64(window+2*layers.MaxChunk))

		for _, part := range inFlight {
			credit, due := in.count(codec.Cost(&part))
			if due {
				out.credited = credit
			}
			kind, _ := part.Pop()
			whole, complete := in.assemble(kind, part)
			if complete {
				arrived = append(arrived, whole.Bytes())
			}
		}
	}
	require.Len(t, arrived, 1)
	assert.True(t, bytes.Equal(payload, arrived[0]))
	assert.Zero(t, out.queued)
}

func TestTheRestOfADiscardedMessageIsDropped(t *testing.T) {
	var out outbox
	var in inbox
	out.add(stack.NewMessage(make([]byte, 2*layers.MaxChunk)))
	for out.ready() {
		part := out.take()
		kind, _ := part.Pop()
		_, complete := in.assemble(kind, part)
		assert.False(t, complete)
		in.discard()
	}
}
