package repair

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/stack"
)

// A holder's verdict on a probe. Where two apply, the higher is sent.
const (
	probeAgreed     = iota
	probeIncomplete // the holder has more newer records than fit in the answer
	probeDisputed   // it sees another master, or other holders, for an exclusive partition
)

// partitionItem begins the item of a probe that names a partition. An item that names a key begins
// with the key's index plus one.
const partitionItem = 0

// findings are what the answers to a probe have brought.
type findings struct {
	keys       int      // how many were probed
	newer      []record // the records that are newer at another holder
	stale      []int    // the indexes of the keys that are older at another holder
	incomplete bool     // the probe must be repeated
	disputed   bool     // a holder has disputed this probe, or an earlier one of the same access
}

// restart prepares for a probe of so many keys.
func (f *findings) restart(keys int) { *f = findings{keys: keys, disputed: f.disputed} }

// add takes in one answer: a verdict, the indexes of the stale keys, and the newer records.
func (f *findings) add(answer stack.Message) {
	verdict, _ := answer.Pop()
	switch verdict {
	case probeIncomplete:
		f.incomplete = true
	case probeDisputed:
		f.disputed = true
	}
	indexes, _ := answer.PopBytes()
	in := codec.Reader{Rest: indexes}
	for in.More() {
		index := in.Int(f.keys)
		if !in.Bad {
			f.stale = append(f.stale, index)
		}
	}
	f.newer = append(f.newer, readRecords(answer.Bytes())...)
}

// probe compares the keys that an access reads with the other holders' records, and has those
// holders confirm that this server is the master of the exclusive partitions.
func (r *replicator) probe(a *access) {
	nothingToAsk := len(a.Reads) == 0 && len(a.Exclusive) == 0
	if nothingToAsk || r.place.isOnlyHolder(a.Partitions) || !r.isAllowed(a) {
		r.proceed(a)
		return
	}
	r.jobs.do(a.noteVersions, func() {
		a.round.found.restart(len(a.Reads))
		r.rounds.begin(&a.round, kindProbe, r.probeMessages(a), func() { r.repair(a) })
	})
}

// noteVersions records what the table has of the keys that the access reads.
func (a *access) noteVersions(t *trackedTable) {
	a.probedChanges = t.census.Changes
	a.probedVersions = make([]shard.Version, len(a.Reads))
	t.heads(a.Reads, func(i int, head shard.Head) { a.probedVersions[i] = head.Version })
}

// changedSinceProbe returns the keys among Reads that have been written since noteVersions.
func (a *access) changedSinceProbe(t *trackedTable) []shard.Key {
	if a.probedVersions == nil || a.probedChanges == t.census.Changes {
		return nil
	}
	var changed []shard.Key
	t.heads(a.Reads, func(i int, head shard.Head) {
		if head.Version != a.probedVersions[i] {
			changed = append(changed, a.Reads[i])
		}
	})
	return changed
}

// probeMessages returns a probe for each of the other holders. It lists the exclusive partitions
// with the digests of their holders, and then the keys with their versions.
func (r *replicator) probeMessages(a *access) drafts {
	var messages drafts
	for _, partition := range a.Exclusive {
		part := &r.place.Parts[partition]
		for _, holder := range part.Holders {
			if holder.ID != r.place.Self.ID {
				m := messages.to(holder.ID)
				m.body = append(m.body, partitionItem)
				m.body = binary.AppendUvarint(m.body, uint64(partition))
				m.body = le.AppendUint64(m.body, part.HoldersDigest)
			}
		}
	}
	for i, key := range a.Reads {
		for _, holder := range r.place.Of(key.Hash).Holders {
			if holder.ID != r.place.Self.ID {
				m := messages.to(holder.ID)
				m.body = binary.AppendUvarint(m.body, uint64(i+1))
				m.body = codec.AppendBytes(m.body, key.Name)
				m.body = appendVersion(m.body, a.probedVersions[i])
			}
		}
	}
	return messages
}

// repair gives all holders the newest record of each key that the probe has found to differ.
func (r *replicator) repair(a *access) {
	found := &a.round.found
	allAlike := len(found.newer) == 0 && len(found.stale) == 0
	if allAlike || !r.isAllowed(a) {
		r.afterRepair(a)
		return
	}
	r.port.Log().Debug("a read has found a difference", "event", logevent.RepairReadRepair)
	newer := newestOfEachKey(r.place.keepWritable(found.newer))
	slices.Sort(found.stale)
	stale := slices.Compact(found.stale)

	var ours []byte // this server's records of the stale keys
	var truncated bool
	r.jobs.do(func(t *trackedTable) {
		t.merge(newer)
		ours, truncated = a.encodeReads(t, stale)
	}, func() {
		r.repaired.Add(uint64(len(newer) + len(stale)))
		if truncated {
			found.incomplete = true
		}
		records := slices.Concat(newer, readRecords(ours))
		r.replicate(a, records, nil, func() { r.afterRepair(a) })
	})
}

func (r *replicator) afterRepair(a *access) {
	if a.round.found.incomplete {
		r.probe(a)
	} else {
		r.proceed(a)
	}
}

// encodeReads returns the table's records of the Reads with the given indexes, and whether any was
// left out to stay within the budget.
func (a *access) encodeReads(t *trackedTable, indexes []int) (records []byte, truncated bool) {
	for _, i := range indexes {
		head := t.Head(a.Reads[i])
		if head.Stamp == 0 {
			continue
		}
		if len(records) < recordBudget {
			records = appendStored(records, t, a.Reads[i], head)
		} else {
			truncated = true
		}
	}
	return records, truncated
}

// newestOfEachKey sorts records by key, in place, and keeps the winning version of each.
func newestOfEachKey(records []record) []record {
	slices.SortFunc(records, func(a, b record) int {
		return cmp.Or(bytes.Compare(a.Name, b.Name), cmp.Compare(b.Stamp, a.Stamp), cmp.Compare(b.Origin, a.Origin))
	})
	return slices.CompactFunc(records, func(a, b record) bool { return bytes.Equal(a.Name, b.Name) })
}
