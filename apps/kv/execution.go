package kv

import (
	"bytes"
	"slices"

	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/view"
)

const (
	// readBudget bounds the bytes of values that one request reads. The last value may go beyond it.
	readBudget = 1 << 20
	// maxUnreceived likewise bounds the bytes of values that are on their way to one coordinator.
	maxUnreceived = 32 << 20
	// prefetchRun is how many keys are prefetched together.
	prefetchRun = 64
)

// An execution is a request at its master. Its tasks and results belong to the table's job until
// the access ends.
type execution struct {
	tasks        []task
	results      []Result
	indexes      []int32 // of the tasks that are to be done
	origin       uint32  // the coordinator's
	masterOrigin uint32

	values         []byte                 // all that have been read; the results point into it
	scratch        []byte                 // for the value that a CAS compares
	rewritten      map[shard.Version]bool // the later records that rewrite has put again
	rewrittenBytes int

	local *request // set if the coordinator is this server

	// These are set if the coordinator is another server.
	from          view.ID
	ticket        uint64
	sentBytes     *uint64 // of all the values that this server has read for it
	receivedBytes uint64  // how many of those it had received when it sent the request
}

// apply does the tasks in order. A task that stays pending holds back the later ones for its key.
func (e *execution) apply(table shard.Table) {
	congested := e.sentBytes != nil && *e.sentBytes > e.receivedBytes+maxUnreceived
	heldBack := map[uint64]bool{} // by the key's hash
	deferring := false            // no task may overtake a deferred read
	var hashes [prefetchRun]uint64
	for n, i := range e.indexes {
		if n%prefetchRun == 0 {
			table.Prefetch(e.nextHashes(&hashes, n))
		}
		t := &e.tasks[i]
		if deferring || len(e.values) >= readBudget {
			t.status = deferred
			continue
		}
		if len(heldBack) > 0 && heldBack[t.key.Hash] {
			continue
		}
		// A congested coordinator is sent no more values, and asks again when it gets the reply. The
		// reply travels behind the earlier values, so there is room by then.
		mustWait := congested && t.kind == OpGet
		if !mustWait {
			t.status = e.do(table, t, &e.results[i])
			deferring = t.status == deferred
		}
		if t.status == pending {
			heldBack[t.key.Hash] = true
		}
	}
	if e.sentBytes != nil {
		*e.sentBytes += uint64(len(e.values))
	}
}

// nextHashes returns, in buf, the hashes of a run of tasks that begins with the nth.
func (e *execution) nextHashes(buf *[prefetchRun]uint64, n int) []uint64 {
	run := e.indexes[n:min(n+prefetchRun, len(e.indexes))]
	for at, i := range run {
		buf[at] = e.tasks[i].key.Hash
	}
	return buf[:len(run)]
}

func (e *execution) do(table shard.Table, t *task, result *Result) taskStatus {
	old := table.Head(t.key)
	version := shard.Version{Stamp: t.stamp, Origin: e.origin}
	overtaken := !version.After(old.Version)
	if t.resent && overtaken {
		if t.kind == OpSet && old.Origin == e.origin {
			return e.rewrite(table, t, old)
		}
		return uncertain
	}
	if !t.kind.writes() {
		return e.read(table, t, old, result)
	}
	if t.kind == OpCAS && !e.holdsExpected(table, t, old) {
		return ended
	}
	if overtaken {
		// Only a write that will never be resent may be put above the record. A local one never is,
		// since a coordinator cannot lose itself.
		mayBeResent := !t.forced && e.local == nil
		if mayBeResent {
			return pending
		}
		version = shard.Version{Stamp: old.Stamp + 1, Origin: e.masterOrigin}
	}

	result.OK = old.Live
	if t.kind == OpDel {
		table.Put(t.key, old, shard.Head{Version: version}, nil)
	} else {
		table.Put(t.key, old, shard.Head{Version: version, Size: len(t.value), Live: true}, t.value)
	}
	return ended
}

func (e *execution) read(table shard.Table, t *task, head shard.Head, result *Result) taskStatus {
	if t.kind == OpGet && head.Live {
		if t.isTooLarge(head.Size) {
			result.Size = head.Size
			return deferred
		}
		start := len(e.values)
		e.values = table.Value(t.key, e.values)
		result.Value = slices.Clip(e.values[start:])
	}
	result.OK = head.Live
	return ended
}

// holdsExpected reports whether a key has the value that a CAS expects.
func (e *execution) holdsExpected(table shard.Table, t *task, head shard.Head) bool {
	if !head.Live || head.Size != len(t.old) {
		return false
	}
	e.scratch = table.Value(t.key, e.scratch[:0])
	return bytes.Equal(e.scratch, t.old)
}

// rewrite handles a resent set that finds its own record, or a later one from the same coordinator.
// The other holders may still lack that record, so it is put again, which replicates it.
func (e *execution) rewrite(table shard.Table, t *task, head shard.Head) taskStatus {
	if e.rewritten[head.Version] {
		return ended
	}
	if head.Stamp == t.stamp {
		table.Put(t.key, head, head, t.value)
		return ended
	}
	// A later record can be far larger than the request, so these have a budget.
	if e.rewrittenBytes >= readBudget {
		return pending
	}
	if e.rewritten == nil {
		e.rewritten = map[shard.Version]bool{}
	}
	e.rewritten[head.Version] = true
	e.rewrittenBytes += head.Size
	table.Put(t.key, head, head, table.Value(t.key, nil))
	return ended
}
