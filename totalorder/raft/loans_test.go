package raft

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAReplacedSnapshotStaysUntilItsCopyEndsAndItsSuccessorIsSynced(t *testing.T) {
	first := snapshot{File: 1, Chunks: 3}
	second := snapshot{File: 2, Chunks: 3}
	l := newLoans()
	l.lend(7, &first, 10)
	require.True(t, l.keepIfOnLoan(first))

	l.lend(8, &second, 20)
	assert.False(t, l.mayReplace(&second), "only one replaced snapshot is kept")

	l.expire(10)
	_, isReleased := l.releasePrevious()
	assert.False(t, isReleased, "a restart would still need it")

	l.previousIsReplaced = true
	file, isReleased := l.releasePrevious()
	assert.True(t, isReleased)
	assert.Equal(t, first.File, file)
	assert.True(t, l.mayReplace(&second))
}
