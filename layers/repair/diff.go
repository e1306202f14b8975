package repair

import (
	"cmp"
	"slices"
	"sort"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/shard"
)

const (
	// A range that differs is split into about fanOut smaller ones.
	fanOut = 8
	// maxRanges bounds the ranges that one step of a copy compares.
	maxRanges = 512
	// maxFetched bounds the records that one step of a copy sends.
	maxFetched = maxSlice / 4
)

// The receiver's verdict on a range.
const (
	rangeUnasked   = iota // there is none yet
	rangeSame             // the receiver has the same records
	rangeDifferent        // it has other records
	rangeMissing          // it has no records, so the range is sent whole
)

// An indexEntry stands for one record, live or not.
type indexEntry struct {
	stamp, hash uint64
	sum         uint64 // of the fingerprints of this record and of all before it
}

// An index lists the records of a slice of a partition, newest first.
type index []indexEntry

func newIndex(table shard.Table, slice shard.Span) index {
	var x index
	table.Scan(slice, func(key shard.Key, head shard.Head) {
		x = append(x, indexEntry{stamp: head.Stamp, hash: key.Hash, sum: fingerprint(key.Hash, head.Version)})
	})
	slices.SortFunc(x, func(a, b indexEntry) int {
		return cmp.Or(cmp.Compare(b.stamp, a.stamp), cmp.Compare(a.hash, b.hash))
	})
	for i := 1; i < len(x); i++ {
		x[i].sum += x[i-1].sum
	}
	return x
}

// checksum returns the sum of the fingerprints in x[first:end], which must not be empty.
func (x index) checksum(first, end int) uint64 {
	if first == 0 {
		return x[end-1].sum
	}
	return x[end-1].sum - x[first-1].sum
}

// judge is the receiver's side of a comparison. It returns a verdict on each of the donor's ranges.
func (x index) judge(ranges *codec.Reader) (verdicts []byte) {
	for ranges.More() {
		newest := ranges.Uint64()
		oldest := ranges.Uint64()
		checksum := ranges.Uint64()
		first := sort.Search(len(x), func(i int) bool { return x[i].stamp <= newest })
		end := sort.Search(len(x), func(i int) bool { return x[i].stamp < oldest })
		switch {
		case first >= end:
			verdicts = append(verdicts, rangeMissing)
		case x.checksum(first, end) == checksum:
			verdicts = append(verdicts, rangeSame)
		default:
			verdicts = append(verdicts, rangeDifferent)
		}
	}
	return verdicts
}

// An indexRange is the entries from first up to end in the donor's index. The receiver knows a
// range only by its stamps, so entries with the same stamp are always in the same range.
type indexRange struct {
	first, end int
	verdict    byte
}

// A diff is the donor's search for the records of one slice that the receiver lacks. It begins
// with one range, drops the ranges that are the same at both ends, and splits those that differ.
type diff struct {
	slice shard.Span
	index index
	todo  []indexRange // newest first; each is unasked or missing
}

func newDiff(table shard.Table, slice shard.Span) diff {
	d := diff{slice: slice, index: newIndex(table, slice)}
	if len(d.index) > 0 {
		d.todo = []indexRange{{end: len(d.index)}}
	}
	return d
}

func (d *diff) isDone() bool { return len(d.todo) == 0 }

// hasRecordsToSend reports whether the newest range that is left is known to be missing.
func (d *diff) hasRecordsToSend() bool { return !d.isDone() && d.todo[0].verdict == rangeMissing }

func (d *diff) newestStamp(r indexRange) uint64 { return d.index[r.first].stamp }
func (d *diff) oldestStamp(r indexRange) uint64 { return d.index[r.end-1].stamp }

// question returns the body of a stepCompare: the slice, and the newest ranges without a verdict.
func (d *diff) question() []byte {
	body := le.AppendUint64(nil, d.slice.First)
	body = le.AppendUint64(body, d.slice.Last)
	asked := 0
	for _, r := range d.todo {
		if r.verdict == rangeUnasked && asked < maxRanges {
			asked++
			body = le.AppendUint64(body, d.newestStamp(r))
			body = le.AppendUint64(body, d.oldestStamp(r))
			body = le.AppendUint64(body, d.index.checksum(r.first, r.end))
		}
	}
	return body
}

// applyVerdicts takes in the answer to the last question. It reports false if that is malformed.
func (d *diff) applyVerdicts(answer *codec.Reader) bool {
	var todo []indexRange
	asked := 0
	for _, r := range d.todo {
		if r.verdict == rangeUnasked && asked < maxRanges {
			asked++
			r.verdict = byte(answer.Uvarint(rangeMissing))
			if answer.Bad || r.verdict == rangeUnasked {
				return false
			}
		}
		switch r.verdict {
		case rangeDifferent:
			todo = append(todo, d.split(r)...)
		case rangeUnasked, rangeMissing:
			todo = append(todo, r)
		}
	}
	d.todo = todo
	return true
}

// split divides a range that differs into at least two. A range with a single stamp cannot be
// divided, so it is marked to be sent whole.
func (d *diff) split(r indexRange) []indexRange {
	if d.newestStamp(r) == d.oldestStamp(r) {
		r.verdict = rangeMissing
		return []indexRange{r}
	}
	var parts []indexRange
	size := (r.end - r.first + fanOut - 1) / fanOut
	first := r.first
	for i := first + 1; i < r.end; i++ {
		stamp := d.index[i].stamp
		if stamp == d.index[i-1].stamp {
			continue
		}
		isLastChance := len(parts) == 0 && stamp == d.oldestStamp(r)
		if i-first >= size || isLastChance {
			parts = append(parts, indexRange{first: first, end: i})
			first = i
		}
	}
	return append(parts, indexRange{first: first, end: r.end})
}

// fetch takes the newest missing entries off the list, and returns the body of a stepRecords. The
// body has the records as they are in the table now, which may be newer than the index says.
func (d *diff) fetch(table shard.Table) (body []byte) {
	for range maxFetched {
		if !d.hasRecordsToSend() || len(body) >= recordBudget {
			break
		}
		r := &d.todo[0]
		hash := d.index[r.first].hash
		table.Scan(shard.Span{First: hash, Last: hash}, func(key shard.Key, head shard.Head) {
			body = appendStored(body, table, key, head)
		})
		r.first++
		if r.first == r.end {
			d.todo = d.todo[1:]
		}
	}
	return body
}
