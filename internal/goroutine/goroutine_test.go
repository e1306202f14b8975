package goroutine

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestEachGoroutineHasAnIDOfItsOwn(t *testing.T) {
	mine := Current()
	other := make(chan ID)
	go func() { other <- Current() }()
	assert.NotZero(t, mine)
	assert.NotEqual(t, mine, <-other)
	assert.Equal(t, mine, Current())
}

func TestTheHintsOfTwoGoroutinesDiffer(t *testing.T) {
	hints, end := make(chan uintptr), make(chan struct{})
	defer close(end)
	for range 2 {
		go func() {
			hints <- Hint()
			<-end
		}()
	}
	first := <-hints
	assert.NotEqual(t, first, <-hints)
}
