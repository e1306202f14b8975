package fragment

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

func TestASmallMessagePassesAtOnceWithOneByteMoreAndNoCopy(t *testing.T) {
	payload := make([]byte, layers.MaxPayload)
	for _, w := range ways {
		h := newHarness(t)
		w.send(h, stack.NewMessage(payload))
		require.Len(t, h.below.messages, 1, w.name)
		assert.Equal(t, len(payload)+1, h.below.messages[0].Len())
		w.arrive(h, h.below.messages[0])
		require.Len(t, h.above.messages, 1, w.name)
		assert.Same(t, &payload[0], &h.above.messages[0].Bytes()[0])
		assert.Empty(t, h.above.congestion)
	}
}

func TestFragmentsGoOneInATurnWhileThereIsNoCongestion(t *testing.T) {
	payload := make([]byte, 5*fragmentSize)
	for _, w := range []way{byCast, byBroadcast} {
		h := newHarness(t)
		w.send(h, stack.NewMessage(payload))
		assert.Len(t, h.below.messages, 1, w.name)
		h.turn()
		require.Len(t, h.below.messages, 2, w.name)
		_, data := h.below.messages[1].Split(nil)
		assert.Same(t, &payload[fragmentSize], &data[0])

		up(h, layers.Congestion{Full: true})
		assert.Len(t, h.below.messages, 2, w.name)
		_, busy := h.driver.Due()
		assert.False(t, busy, "the layer does not spin")
		up(h, layers.Congestion{})
		assert.Len(t, h.below.messages, 3, w.name)
		assert.Equal(t, []bool{true}, h.above.congestion, "it lasts as long as the backlog")
	}
}

func TestSmallSendsWaitForCreditOnlyBeyondTheWindow(t *testing.T) {
	h := newHarness(t)
	for range 3 {
		bySend.send(h, randomMessage(window/2))
	}
	assert.Len(t, h.below.messages, 2)
	bySend.arrive(h, codec.Header(kindCredit, window/2))
	assert.Len(t, h.below.messages, 3)
}

func TestHeadersOfAnySizeSurviveFragmentation(t *testing.T) {
	for _, size := range []int{0, 100, fragmentSize - 3, fragmentSize + 1} {
		msg := randomMessage(layers.MaxPayload + 1)
		msg.PushBytes(bytes.Repeat([]byte{7}, size))
		h := newHarness(t)
		for _, f := range fragmentsOf(msg) {
			byCast.arrive(h, f)
		}
		require.Len(t, h.above.messages, 1)
		assert.Zero(t, bytes.Compare(msg.Bytes(), h.above.messages[0].Bytes()), size)
	}
}

func TestTheStackFailsBeyondTheBounds(t *testing.T) {
	payload := make([]byte, MaxMessage+layers.MaxHeaders+1)
	for _, w := range ways {
		h := newHarness(t)
		w.send(h, stack.NewMessage(payload))
		assert.ErrorContains(t, h.stack.Err(), "is over the limit of 67108864", w.name)

		h = newHarness(t)
		for range 3 {
			w.send(h, stack.NewMessage(payload[1:]))
		}
		require.NoError(t, h.stack.Err(), w.name)
		w.send(h, stack.NewMessage(payload[1:]))
		assert.ErrorContains(t, h.stack.Err(), "more than 268435456 bytes would wait", w.name)
	}
}

func TestAMalformedMessageStopsTheStack(t *testing.T) {
	good := fragmentsOf(randomMessage(5 * fragmentSize))
	longer := fragmentsOf(randomMessage(6 * fragmentSize))
	cases := []struct {
		messages []stack.Message
		want     string
	}{
		{[]stack.Message{{}}, "it has no kind"},
		{[]stack.Message{codec.Header(9)}, "its kind, 9, is unknown"},
		{[]stack.Message{codec.Header(kindFragment, 5)}, "header is cut short"},
		{[]stack.Message{codec.Header(kindFragment, maxSize+1, 0)}, "over the limit"},
		{[]stack.Message{codec.Header(kindFragment, 5, 5)}, "has no fragment of 0 at offset 5"},
		{[]stack.Message{codec.Header(kindFragment, 5, 0, 1)}, "has no fragment of 1 at offset 0"},
		{[]stack.Message{good[1]}, "came in place of offset 0"},
		{[]stack.Message{good[0], good[2]}, "came in place of offset 262144"},
		{[]stack.Message{good[0], longer[1]}, "came in place of offset 262144"},
	}
	for _, w := range ways {
		for _, c := range cases {
			h := newHarness(t)
			for _, msg := range c.messages {
				w.arrive(h, msg)
			}
			assert.ErrorContains(t, h.stack.Err(), c.want, w.name)
			assert.Empty(t, h.above.messages)
		}
	}

	h := newHarness(t)
	byBroadcast.arrive(h, codec.Header(kindAbandon))
	assert.ErrorContains(t, h.stack.Err(), codec.UnknownKind(kindAbandon).Error())
	h = newHarness(t)
	bySend.arrive(h, codec.Header(kindCredit, 1))
	assert.ErrorContains(t, h.stack.Err(), "more than was sent")
}

// requireSound requires that the layer has not panicked, and is within its bounds.
func requireSound(t *testing.T, h *harness) {
	t.Helper()
	var panicked *stack.PanicError
	require.NotErrorAs(t, h.stack.Err(), &panicked)
	for _, b := range h.driver.Buffers() {
		require.LessOrEqual(t, b.Size(), b.Limit, b.Name)
	}
}

// FuzzMessages gives the layer messages, each after its length. A message of an odd length is padded
// with a fragment's worth of data, which a fuzzer would not find.
func FuzzMessages(f *testing.F) {
	script := func(messages ...stack.Message) (data []byte) {
		for _, msg := range messages {
			data = codec.AppendBytes(data, msg.Bytes())
		}
		return data
	}
	f.Add(script(codec.Header(kindWhole, 1), codec.Header(kindCredit, 0), codec.Header(kindAbandon)))
	f.Add(script(codec.Header(kindFragment, fragmentSize+1, 0),
		codec.Header(kindFragment, fragmentSize+1, fragmentSize, 7)))
	padding := make([]byte, fragmentSize)
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, w := range ways {
			h := newHarness(t)
			r := codec.Reader{Rest: data}
			for r.More() && h.stack.Err() == nil {
				msg := r.Bytes(len(data))
				if len(msg)%2 == 1 {
					msg = append(msg, padding...)
				}
				w.arrive(h, stack.NewMessage(msg))
			}
			requireSound(t, h)
		}
	})
}
