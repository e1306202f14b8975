package reliable

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pilha-go/pilha/stack"
)

func windowOf(count, size int) *sendWindow {
	w := &sendWindow{}
	for range count {
		w.push(&entry{kindData, stack.NewMessage(make([]byte, size))})
	}
	return w
}

// sendAll returns the numbers of the messages that the window lets go.
func sendAll(w *sendWindow) (numbers []uint64) {
	for w.canSend() {
		_, seq := w.sendNext()
		numbers = append(numbers, seq)
	}
	return numbers
}

func TestAFullWindowOpensAsMessagesAreAcknowledged(t *testing.T) {
	w := windowOf(6, windowSize/4)
	assert.Equal(t, []uint64{1, 2, 3, 4}, sendAll(w))
	w.acknowledge(1)
	assert.Equal(t, []uint64{5}, sendAll(w))
}

func TestARewindSendsTheUnacknowledgedAgainUnderTheSameNumbers(t *testing.T) {
	w := windowOf(4, 10)
	sendAll(w)
	w.acknowledge(1)
	w.rewind()
	w.acknowledge(2) // it was on its way when the connection failed
	assert.Equal(t, []uint64{3, 4}, sendAll(w))

	w.acknowledge(4)
	assert.True(t, w.empty())
	assert.Zero(t, w.inFlight)
	assert.Zero(t, w.backlog)
}
