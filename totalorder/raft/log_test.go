package raft

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	etcd "go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
)

const testEntryCost = 100 + entryOverhead

func testEntries(term, first, last uint64) []*pb.Entry {
	var entries []*pb.Entry
	for index := first; index <= last; index++ {
		entries = append(entries, &pb.Entry{Term: &term, Index: new(index), Data: make([]byte, 100)})
	}
	return entries
}

func TestALogKeepsCountOfItsCostWhenItIsOverwrittenAndTrimmed(t *testing.T) {
	l := log{base: entryID{Term: 1, Index: 1}}
	l.append(testEntries(1, 2, 9)...)
	l.append(testEntries(2, 6, 7)...)
	assert.Equal(t, entryID{Term: 2, Index: 7}, l.last())
	assert.Equal(t, 6*testEntryCost, l.cost())

	l.trim(4)
	assert.Equal(t, 3*testEntryCost, l.cost())
	assert.Equal(t, 2*testEntryCost, l.costBetween(5, 100))

	_, err := l.slice(4, 6, testEntryCost)
	assert.ErrorIs(t, err, etcd.ErrCompacted)
	entries, err := l.slice(5, 8, 2*testEntryCost)
	require.NoError(t, err)
	assert.Len(t, entries, 2)
}

func TestALogSaysNothingAboutEntriesThatItHasTrimmed(t *testing.T) {
	l := log{base: entryID{Term: 1, Index: 4}}
	l.append(testEntries(2, 5, 5)...)
	for _, c := range []struct {
		id         entryID
		has, lacks bool
	}{
		{id: entryID{Term: 1, Index: 3}},
		{id: entryID{Term: 1, Index: 4}, has: true},
		{id: entryID{Term: 2, Index: 5}, has: true},
		{id: entryID{Term: 0, Index: 5}},
		{id: entryID{Term: 3, Index: 5}, lacks: true},
		{id: entryID{Term: 2, Index: 6}, lacks: true},
	} {
		assert.Equal(t, c.has, l.has(c.id), "has %v", c.id)
		assert.Equal(t, c.lacks, l.lacks(c.id), "lacks %v", c.id)
	}
}

func TestALogFindsTheStartOfItsLastBytes(t *testing.T) {
	l := log{base: entryID{Term: 1, Index: 1}}
	assert.Equal(t, uint64(1), l.startOfLast(testEntryCost))

	l.append(testEntries(1, 2, 9)...)
	l.trim(4)
	assert.Equal(t, uint64(9), l.startOfLast(testEntryCost-1))
	assert.Equal(t, uint64(7), l.startOfLast(2*testEntryCost))
	assert.Equal(t, uint64(4), l.startOfLast(5*testEntryCost))
	assert.Equal(t, uint64(4), l.startOfLast(6*testEntryCost))
}
