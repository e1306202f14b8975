package repair

import (
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

// sparse delays the sweep of a partition with few tombstones, since a sweep scans all its records.
// A partition is normally swept once a tombstone is twice as old as KeepDeleted. If it has more than
// sparse live records for each tombstone, it is swept once one is sparse times as old.
const sparse = 40

// A purger decides which tombstones are safe to remove, and removes them a slice at a time.
type purger struct {
	port        *stack.Port
	jobs        *jobQueue
	peers       *peerSet
	place       *placement
	agreements  *agreements
	validator   *validator
	clock       layers.Clock
	keepDeleted time.Duration

	due   []partitionSummary // the partitions that are waiting for a sweep
	busy  bool               // a job is announcing a purge, or sweeping a slice
	pause *stack.Timer       // runs sweep again after a slice
	// reachChanged is the stamp at which a server last came or went. An announced purge goes beyond
	// it, and so beyond the synced watermark of any server that has been forgotten, whatever records
	// that server has taken in since.
	reachChanged uint64
	removed      *stack.Counter
}

// calmPeriod is how long the group must have been unchanged before a purge is announced. It stays
// short however long tombstones are kept, or daily restarts would prevent every purge.
func (p *purger) calmPeriod() time.Duration { return min(p.keepDeleted, defaultKeepDeleted) }

// nextSynced returns the synced watermark that this server may store at the audit of an epoch.
func (p *purger) nextSynced(epoch uint64) uint64 {
	current := p.jobs.marks.synced
	if !p.peers.isWholeGroup(p.place) {
		return current
	}
	// After this server has been paused, its peers may only seem to be in reach. So it goes no
	// further than their heartbeats.
	for _, peer := range p.peers.all {
		epoch = min(epoch, peer.epoch)
	}
	for partition := range p.place.Parts {
		if p.place.holds(partition) {
			agreed, _ := p.agreedEpoch(partition)
			epoch = min(epoch, agreed)
		}
	}
	// The watermark moves in steps, since each is a write to the disk. A purge waits for a step of
	// every server, so the steps are short however long tombstones are kept.
	next := epoch << epochBits
	minStep := uint64(p.calmPeriod() / 4)
	if next < current+minStep {
		return current
	}
	return next
}

func (p *purger) agreedEpoch(partition int) (uint64, []match) {
	return p.agreements.on(partition).agreedEpoch(&p.place.Parts[partition], p.place.Self.ID)
}

// plan picks the partitions to sweep from those of an audit, and reuses the slice.
func (p *purger) plan(held []partitionSummary) {
	now := p.clock.Now()
	p.due = slices.DeleteFunc(held, func(s partitionSummary) bool { return !s.isDueForSweep(now, p.keepDeleted) })
	p.sweep()
}

func (s partitionSummary) isDueForSweep(now uint64, keepDeleted time.Duration) bool {
	if s.tombstones == 0 {
		return false
	}
	age := time.Duration(now - min(s.oldestTombstone, now))
	if s.tombstones*sparse < s.live {
		return age/sparse >= keepDeleted
	}
	return age/2 >= keepDeleted
}

// sweep goes through the partitions that are due, until one of them needs a job.
func (p *purger) sweep() {
	for len(p.due) > 0 && !p.busy {
		next := p.due[0]
		p.due = p.due[1:]
		p.tryPurge(next)
	}
}

// tryPurge takes the next step towards purging a partition's oldest tombstone, if that is safe. The
// first step announces the purge. The second, once every server has stored the news, removes.
func (p *purger) tryPurge(s partitionSummary) {
	limit, matches := p.safeLimit(s.partition)
	if limit < s.oldestTombstone {
		return
	}
	own := p.jobs.marks
	mustAnnounce := max(s.oldestTombstone, p.reachChanged+1)
	if own.purged < mustAnnounce {
		// The limit lies keepDeleted behind the synced watermarks, but calmPeriod is enough here.
		isCalm := limit+uint64(p.keepDeleted-p.calmPeriod()) > p.reachChanged
		if isCalm {
			p.announce(max(limit, mustAnnounce))
		}
		return
	}
	announced := p.peers.announcedPurge(own)
	if announced >= mustAnnounce {
		p.purgeSlice(s, min(limit, announced), matches)
	}
}

// safeLimit returns the stamp up to which a partition's tombstones may be purged, and the matching
// checksums that this rests on.
func (p *purger) safeLimit(partition int) (uint64, []match) {
	if !p.peers.isWholeGroup(p.place) {
		return 0, nil
	}
	limit := p.peers.lowWatermark(p.jobs.marks)
	for _, peer := range p.peers.all {
		limit = min(limit, peer.lowWatermark)
	}
	limit -= min(limit, uint64(p.keepDeleted))
	epoch, matches := p.agreedEpoch(partition)
	return min(limit, epoch<<epochBits), slices.Clone(matches)
}

func (p *purger) announce(purged uint64) {
	p.busy = true
	// This server cannot have missed the purge, which lies within its own synced watermark.
	p.validator.announcePurge(purged, func(bool) { p.busy = false })
}

func (p *purger) purgeSlice(s partitionSummary, limit uint64, matches []match) {
	var removed int
	var more bool
	p.busy = true
	p.jobs.do(func(t *trackedTable) {
		removed, more = t.purgeSlice(s.partition, limit, matches)
	}, func() {
		p.removed.Add(uint64(removed))
		if removed > 0 {
			p.port.Log().Debug("purged tombstones", "event", logevent.RepairPurged)
		}
		p.busy = false
		if more && !p.isDue(s.partition) {
			p.due = slices.Insert(p.due, 0, s)
		}
		p.pause.After(0) // so that clients get a turn before the next slice
	})
}

func (p *purger) isDue(partition int) bool {
	return slices.ContainsFunc(p.due, func(s partitionSummary) bool { return s.partition == partition })
}
