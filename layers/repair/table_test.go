package repair

import (
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pilha-go/pilha/internal/hashtable"
	"github.com/pilha-go/pilha/internal/shard"
)

// newTestTable returns an empty table with one partition.
func newTestTable() *trackedTable {
	table := newTrackedTable(1)
	table.Table = &hashtable.Table{}
	return table
}

func tombstone(key int, stamp uint64) record {
	return record{
		Key:  shard.KeyOf([]byte(strconv.Itoa(key))),
		Head: shard.Head{Version: shard.Version{Stamp: stamp}},
	}
}

func liveRecord(key int, stamp uint64) record {
	r := tombstone(key, stamp)
	r.value = []byte("value")
	r.Size = len(r.value)
	r.Live = true
	return r
}

func TestTheOrderOfMergesDoesNotMatter(t *testing.T) {
	a, b := newTestTable(), newTestTable()
	assert.Equal(t, 4, a.merge([]record{liveRecord(1, 1), liveRecord(1, 2), liveRecord(2, 3), tombstone(2, 4)}))
	assert.Equal(t, 2, b.merge([]record{tombstone(2, 4), liveRecord(2, 3), liveRecord(1, 2), liveRecord(1, 1)}))
	assert.Equal(t, a.summary(0, 0), b.summary(0, 0))
	assert.Equal(t, 1, a.census.Keys)
	assert.Equal(t, 1, a.census.Tombstones)
}

func TestAnEarlierChecksumLeavesOutLaterWrites(t *testing.T) {
	const epoch = 100
	table := newTestTable()
	table.merge([]record{liveRecord(1, epoch<<epochBits)})
	before := table.summary(0, epoch).checksum

	table.merge([]record{liveRecord(2, (epoch+1)<<epochBits), tombstone(1, (epoch+2)<<epochBits)})
	assert.Equal(t, before, table.summary(0, epoch).checksum)
	assert.NotEqual(t, before, table.summary(0, epoch+2).checksum)
}

func TestAPurgeKeepsLiveRecordsAndLaterTombstones(t *testing.T) {
	table := newTestTable()
	table.merge([]record{liveRecord(1, 1), tombstone(2, 10), tombstone(3, 11)})
	removed, more := table.purgeSlice(0, 10, nil)
	assert.Equal(t, 1, removed)
	assert.False(t, more)
	assert.Equal(t, 1, table.census.Keys)
	assert.Equal(t, uint64(11), table.summary(0, 0).oldestTombstone)
}

func TestAPurgeStopsAtATombstoneThatCameAfterTheChecksumsMatched(t *testing.T) {
	table := newTestTable()
	table.merge([]record{liveRecord(1, 1)})
	matches := []match{{peer: 2, checksum: table.summary(0, 0).checksum}}
	table.merge([]record{tombstone(1, 2)})
	removed, _ := table.purgeSlice(0, 10, matches)
	assert.Zero(t, removed)
}

func TestWatermarksAreStoredAndNeverFall(t *testing.T) {
	table := newTestTable()
	table.raiseWatermarks(20, 10)
	table.raiseWatermarks(15, 12)

	restarted := newTrackedTable(1)
	restarted.Table = table.Table
	restarted.loadWatermarks()
	assert.Equal(t, watermarks{synced: 20, purged: 12, oldestLive: noRecords}, restarted.marks)
}

func TestWhoHasMissedAPurge(t *testing.T) {
	const purged = 50
	assert.True(t, (&watermarks{synced: 49, oldestLive: 50}).missedPurge(purged))
	assert.False(t, (&watermarks{synced: 50, oldestLive: 1}).missedPurge(purged), "it has had those deletes")
	assert.False(t, (&watermarks{synced: 0, oldestLive: 51}).missedPurge(purged), "its records are all later")
}
