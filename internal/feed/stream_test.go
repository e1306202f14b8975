package feed

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestACellWaitsOnlyOnce(t *testing.T) {
	var s stream
	s.push(3)
	s.push(3)
	assert.Equal(t, Index(3), s.pop())
	assert.False(t, s.ready())

	s.push(3)
	assert.True(t, s.ready())
}

func TestACopyDoesNotWaitForLaterCells(t *testing.T) {
	var s stream
	s.beginCopy(7, 2)
	s.push(2)
	s.pop()
	assert.Zero(t, s.endChunk())
	s.pop()
	assert.EqualValues(t, 7, s.endChunk())
	s.pop()
	assert.Zero(t, s.endChunk())
}

func TestACopyOfNoCellsWaitsForTheWindow(t *testing.T) {
	s := stream{inFlight: maxChunksInFlight}
	s.beginCopy(7, 0)
	assert.False(t, s.ready())

	s.credit()
	require.True(t, s.ready())
	assert.EqualValues(t, 7, s.endChunk())
}
