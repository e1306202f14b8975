package repair

import (
	"bytes"
	"math"
	"slices"

	"github.com/pilha-go/pilha/internal/mix"
	"github.com/pilha-go/pilha/internal/shard"
)

const (
	// An epoch is a stamp without its lowest epochBits, so it lasts about half a second.
	epochBits = 29
	// recentEpochs is how many epochs back a partition's checksum can be reconstructed.
	recentEpochs = 16
	// maxSlice is roughly how many records one job scans, and so how many a copy compares at once.
	maxSlice = 16 << 10
	// prefetchRun is how many keys are prefetched together.
	prefetchRun = 64
)

// fingerprint is what a record adds to a checksum.
func fingerprint(hash uint64, v shard.Version) uint64 {
	return mix.Of(hash + mix.Of(v.Stamp) + uint64(v.Origin))
}

// An epochChange is what the records of one epoch have added to a checksum.
type epochChange struct{ epoch, change uint64 }

// partitionStats describe the table's records of one partition.
type partitionStats struct {
	live, tombstones int
	checksum         uint64                    // the sum of the live records' fingerprints
	recent           [recentEpochs]epochChange // a ring, indexed by epoch
	newestStamp      uint64
	oldestTombstone  uint64 // no tombstone has a lower stamp

	// A sweep for tombstones takes several jobs, and keeps its progress here.
	swept      uint64 // how far it has got into the partition's span; zero between sweeps
	oldestKept uint64 // it has left no tombstone with a lower stamp
}

func (s *partitionStats) records() int { return s.live + s.tombstones }

// checksumAt returns the checksum without the changes of later epochs.
func (s *partitionStats) checksumAt(epoch uint64) uint64 {
	checksum := s.checksum
	for _, r := range s.recent {
		if r.epoch > epoch {
			checksum -= r.change
		}
	}
	return checksum
}

// addToChecksum applies the change that a record with the given stamp has made.
func (s *partitionStats) addToChecksum(stamp, change uint64) {
	s.checksum += change
	epoch := stamp >> epochBits
	slot := &s.recent[epoch%recentEpochs]
	if slot.epoch == epoch {
		slot.change += change
	} else if slot.epoch < epoch {
		*slot = epochChange{epoch, change}
	}
}

// A partitionSummary is a copy of a partition's statistics, which a job hands to the handlers.
type partitionSummary struct {
	partition        int
	live, tombstones int
	checksum         uint64 // at the epoch that was asked for
	newestStamp      uint64
	oldestTombstone  uint64
}

// A trackedTable is a table that keeps statistics of what is put in it. Only jobs may use it,
// since they may run on another goroutine than the handlers.
type trackedTable struct {
	shard.Table
	stats  []partitionStats // by partition
	census shard.Census
	marks  watermarks
}

func newTrackedTable(partitions int) *trackedTable {
	return &trackedTable{
		stats: make([]partitionStats, partitions),
		marks: watermarks{oldestLive: noRecords},
	}
}

func (t *trackedTable) span(partition int) shard.Span { return shard.SpanOf(partition, len(t.stats)) }

func (t *trackedTable) partitionOf(hash uint64) int { return shard.PartitionOf(hash, len(t.stats)) }

func (t *trackedTable) summary(partition int, epoch uint64) partitionSummary {
	stats := &t.stats[partition]
	return partitionSummary{
		partition:       partition,
		live:            stats.live,
		tombstones:      stats.tombstones,
		checksum:        stats.checksumAt(epoch),
		newestStamp:     stats.newestStamp,
		oldestTombstone: stats.oldestTombstone,
	}
}

// load counts the records of a partition that the table had at the start.
func (t *trackedTable) load(partition int) {
	t.Scan(t.span(partition), func(key shard.Key, head shard.Head) {
		t.count(key.Hash, shard.Head{}, head)
	})
}

// Put implements [shard.Table].
func (t *trackedTable) Put(key shard.Key, old, head shard.Head, value []byte) {
	t.Table.Put(key, old, head, value)
	t.census.Changes++
	t.count(key.Hash, old, head)
}

// count updates the statistics when head replaces old. Either is zero if there is no such record.
func (t *trackedTable) count(hash uint64, old, head shard.Head) {
	stats := &t.stats[t.partitionOf(hash)]
	var moreLive, moreTombstones int
	var change uint64

	if old.Live {
		moreLive--
		change -= fingerprint(hash, old.Version)
	} else if old.Stamp != 0 {
		moreTombstones--
	}
	if head.Live {
		moreLive++
		change += fingerprint(hash, head.Version)
		t.marks.oldestLive = min(t.marks.oldestLive, head.Stamp)
	} else if head.Stamp != 0 {
		moreTombstones++
		if stats.tombstones == 0 || head.Stamp < stats.oldestTombstone {
			stats.oldestTombstone = head.Stamp
		}
		stats.oldestKept = min(stats.oldestKept, head.Stamp)
	}

	stats.live += moreLive
	stats.tombstones += moreTombstones
	stats.newestStamp = max(stats.newestStamp, head.Stamp)
	stats.addToChecksum(head.Stamp, change)

	t.census.Keys += moreLive
	t.census.Tombstones += moreTombstones
	t.census.Digest += change
}

// heads looks many keys up, and calls fn with the index and the head of each.
func (t *trackedTable) heads(keys []shard.Key, fn func(int, shard.Head)) {
	var hashes [prefetchRun]uint64
	for start := 0; start < len(keys); start += prefetchRun {
		run := keys[start:min(start+prefetchRun, len(keys))]
		for i := range run {
			hashes[i] = run[i].Hash
		}
		t.Prefetch(hashes[:len(run)])
		for i, key := range run {
			fn(start+i, t.Head(key))
		}
	}
}

// merge puts the records that are newer than the table's, and returns how many were.
func (t *trackedTable) merge(records []record) (newer int) {
	var hashes [prefetchRun]uint64
	for start := 0; start < len(records); start += prefetchRun {
		run := records[start:min(start+prefetchRun, len(records))]
		for i := range run {
			hashes[i] = run[i].Hash
		}
		t.Prefetch(hashes[:len(run)])
		for _, r := range run {
			if old := t.Head(r.Key); r.After(old.Version) {
				t.Put(r.Key, old, r.Head, r.value)
				newer++
			}
		}
	}
	return newer
}

// drop removes all the records of a partition.
func (t *trackedTable) drop(partition int) {
	stats := &t.stats[partition]
	if stats.records() > 0 {
		t.Clear(t.span(partition))
	}
	t.census.Keys -= stats.live
	t.census.Tombstones -= stats.tombstones
	t.census.Digest -= stats.checksum
	*stats = partitionStats{}
}

// purgeSlice removes the tombstones up to limit from the next slice of a partition, and reports
// whether more slices remain. It does nothing if the matches no longer hold: a tombstone may have
// arrived since, which the other holders lack.
func (t *trackedTable) purgeSlice(partition int, limit uint64, matches []match) (removed int, more bool) {
	stats := &t.stats[partition]
	isOutdated := func(m match) bool { return stats.checksumAt(m.epoch) != m.checksum }
	if slices.ContainsFunc(matches, isOutdated) {
		return 0, false
	}
	if stats.swept == 0 {
		stats.oldestKept = math.MaxUint64
	}

	whole := t.span(partition)
	slice := sliceFrom(whole, whole.First+stats.swept, stats.records())
	var expired []record
	t.Scan(slice, func(key shard.Key, head shard.Head) {
		if head.Live {
			return
		}
		if head.Stamp > limit {
			stats.oldestKept = min(stats.oldestKept, head.Stamp)
			return
		}
		key.Name = bytes.Clone(key.Name)
		expired = append(expired, record{Key: key, Head: head})
	})
	for _, r := range expired {
		t.Table.Put(r.Key, r.Head, shard.Head{}, nil) // the census does not count this as a change
		t.count(r.Hash, r.Head, shard.Head{})
	}

	if slice.Last == whole.Last {
		stats.swept = 0
		stats.oldestTombstone = stats.oldestKept
		return len(expired), false
	}
	stats.swept = slice.Last - whole.First + 1
	return len(expired), true
}

// sliceFrom returns the slice of a partition that begins at the hash first. The slice has at most
// about maxSlice records, if the whole partition has the given number.
func sliceFrom(partition shard.Span, first uint64, records int) shard.Span {
	width := (partition.Last - partition.First) / uint64(records/maxSlice+1)
	return shard.Span{First: first, Last: first + min(width, partition.Last-first)}
}
