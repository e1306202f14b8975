package stack_test

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/stack"
)

func TestCopiesOfAMessageShareThePayloadButNotTheHeaders(t *testing.T) {
	payload := []byte("payload")
	a := stack.NewMessage(payload)
	a.Push(1)
	b := a
	a.Push(2)
	b.Push(3)
	assert.Equal(t, "\x02\x01payload", string(a.Bytes()))
	assert.Equal(t, "\x03\x01payload", string(b.Bytes()))
	a.Pop()
	a.Pop()
	assert.Same(t, &payload[0], &a.Bytes()[0])
}

// Each input byte pushes a number or some bytes. They must pop in reverse, from
// the message itself and from its bytes on the wire.
func FuzzHeadersPopInReverse(f *testing.F) {
	f.Add([]byte{0, 1, 2, 3, 0, 4})
	f.Add([]byte{1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 200, 1, 1})
	f.Fuzz(func(t *testing.T, script []byte) {
		number := func(b byte) uint64 { return math.MaxUint64 >> (b / 2 % 64) }
		msg := stack.NewMessage([]byte("payload"))
		for _, b := range script {
			if b%2 == 1 {
				msg.Push(number(b))
			} else {
				msg.PushBytes(make([]byte, b))
			}
		}
		require.Len(t, msg.Bytes(), msg.Len())
		for _, m := range []stack.Message{msg, stack.NewMessage(msg.AppendTo(nil))} {
			for i := len(script) - 1; i >= 0; i-- {
				if b := script[i]; b%2 == 1 {
					v, ok := m.Pop()
					require.True(t, ok && v == number(b))
				} else {
					header, ok := m.PopBytes()
					require.True(t, ok && len(header) == int(b))
				}
			}
			require.Equal(t, "payload", string(m.Bytes()))
		}
	})
}

func TestPoppingWhatIsNotThereFails(t *testing.T) {
	for _, wire := range []string{"", "\x80", "\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01"} {
		m := stack.NewMessage([]byte(wire))
		_, ok := m.Pop()
		assert.False(t, ok, "%q", wire)
	}
	m := stack.NewMessage([]byte("\x05abc"))
	_, ok := m.PopBytes()
	assert.False(t, ok)
}
