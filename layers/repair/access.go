package repair

import (
	"slices"

	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const (
	// purgedOrigin is the origin of the tombstone that an access is shown where there is no record.
	purgedOrigin = 1<<32 - 1
	// maxSpare bounds the list of puts that is kept for the next access to reuse.
	maxSpare = 4096
)

// An access is a [shard.Access] that is under way. It takes these steps:
//
//  1. probe compares the keys that it reads with the other holders' records.
//  2. repair gives every holder the newest record of each key that differs.
//  3. run applies it to the table.
//  4. replicate sends what it has put to the other holders.
//
// Another access may write one of its keys between the probe and the run. Such keys are probed and
// repaired again before the answer, so that it never returns what only this server has.
type access struct {
	shard.Access
	terms  []uint64 // the term of each Exclusive partition when the access began
	round  round
	hasRun bool

	// These are the table's versions of Reads, and its count of changes, at the latest probe.
	probedVersions []shard.Version
	probedChanges  uint64
}

// A replicator carries out this server's accesses. A [replica] answers it at the other holders.
type replicator struct {
	port   *stack.Port
	jobs   *jobQueue
	place  *placement
	rounds *rounds
	clock  layers.Clock

	sparePuts []record
	repaired  *stack.Counter
}

func (r *replicator) onAccess(e shard.Access) {
	if !r.place.isKnown() {
		stack.Up(r.port, shard.Accessed{Ticket: e.Ticket, Refused: true})
		return
	}
	a := &access{Access: e}
	for _, partition := range e.Exclusive {
		a.terms = append(a.terms, r.place.Parts[partition].Term)
	}
	r.probe(a)
}

// isAllowed reports whether this server takes writes for the partitions of an access, and has been
// the undisputed master of the exclusive ones since the access began.
func (r *replicator) isAllowed(a *access) bool {
	if a.round.found.disputed {
		return false
	}
	for i, partition := range a.Exclusive {
		part := &r.place.Parts[partition]
		if part.Master != r.place.Self.ID || part.Orphaned || part.Term != a.terms[i] {
			return false
		}
	}
	for _, partition := range a.Partitions {
		if !r.place.Mine(partition).Writable() {
			return false
		}
	}
	return true
}

// proceed follows a finished probe: it runs the access, refuses it, or answers it if it has run.
func (r *replicator) proceed(a *access) {
	switch {
	case a.hasRun:
		stack.Up(r.port, shard.Accessed{Ticket: a.Ticket})
	case r.isAllowed(a):
		r.run(a)
	default:
		stack.Up(r.port, shard.Accessed{Ticket: a.Ticket, Refused: true})
	}
}

// run applies an access to the table, and replicates what it puts.
func (r *replicator) run(a *access) {
	recorded := &recorder{puts: r.sparePuts}
	r.sparePuts = nil
	r.jobs.do(func(t *trackedTable) {
		a.Reads = a.changedSinceProbe(t) // only these need the second probe
		recorded.trackedTable = t
		a.Run(recorded)
	}, func() {
		r.clock.Witness(recorded.newestStamp)
		r.replicate(a, recorded.puts, nil, func() {
			r.recycle(recorded.puts)
			a.hasRun = true
			a.Exclusive = nil
			r.probe(a)
		})
	})
}

func (r *replicator) recycle(puts []record) {
	clear(puts)
	if cap(puts) <= maxSpare {
		r.sparePuts = puts[:0]
	}
}

// replicate sends records to the holders that take writes, except those in sentTo, and then calls
// next. If one of them is lost meanwhile, it goes on with any holders that have come since.
func (r *replicator) replicate(a *access, records []record, sentTo []view.ID, next func()) {
	messages := r.recordMessages(records, sentTo)
	r.rounds.begin(&a.round, kindRecords, messages, func() {
		anyLost := slices.ContainsFunc(messages, func(m draft) bool { return !r.place.Has(m.to) })
		if !anyLost {
			next()
			return
		}
		done := sentTo
		for _, m := range messages {
			done = append(done, m.to)
		}
		r.replicate(a, records, done, next)
	})
}

// recordMessages addresses each record to the other holders that take writes, except those in skip.
func (r *replicator) recordMessages(records []record, skip []view.ID) drafts {
	if len(r.place.Others) == 0 {
		return nil
	}
	var messages drafts
	for i := range records {
		rec := &records[i]
		for _, holder := range r.place.Of(rec.Hash).Holders {
			if holder.ID == r.place.Self.ID || !holder.State.Writable() || slices.Contains(skip, holder.ID) {
				continue
			}
			m := messages.withRoom(holder.ID, recordBudget)
			m.body = appendHead(m.body, rec.Key, rec.Head)
			m.body = append(m.body, rec.value...)
		}
	}
	return messages
}

// A recorder is the table that an access runs on. It lists what the access puts.
type recorder struct {
	*trackedTable
	puts        []record
	newestStamp uint64
}

// Head implements [shard.Table]. A key without a record may have had a tombstone that was purged,
// so it is shown a tombstone as new as any of those.
func (r *recorder) Head(key shard.Key) shard.Head {
	head := r.trackedTable.Head(key)
	if head.Stamp == 0 && r.marks.purged != 0 {
		head.Version = shard.Version{Stamp: r.marks.purged, Origin: purgedOrigin}
	}
	return head
}

// Put implements [shard.Table].
func (r *recorder) Put(key shard.Key, old, head shard.Head, value []byte) {
	if old.Origin == purgedOrigin && !old.Live {
		old = r.trackedTable.Head(key) // Head may have made that tombstone up
	}
	r.trackedTable.Put(key, old, head, value)
	r.puts = append(r.puts, record{key, head, value})
	r.newestStamp = max(r.newestStamp, head.Stamp)
}
