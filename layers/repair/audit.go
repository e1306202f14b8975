package repair

import (
	"cmp"
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const (
	auditEvery = time.Second
	// lagEpochs is how old the checksums of an audit are. It is long enough for a write to have
	// reached all holders.
	lagEpochs = 4
)

// An auditor does the anti-entropy. It sends this server's checksums to the other holders, compares
// theirs, and starts a copy where they differ.
type auditor struct {
	port       *stack.Port
	jobs       *jobQueue
	peers      *peerSet
	place      *placement
	agreements *agreements
	heartbeats *heartbeatSender
	sender     *copySender
	purger     *purger
	clock      layers.Clock

	auditing bool // the job of the last audit has not finished
}

// audit reads the checksums of the partitions that this server holds, and passes them to the peers,
// to the layers above and to the purger.
func (a *auditor) audit() {
	if a.auditing || !a.place.isKnown() {
		return
	}
	a.auditing = true
	epoch := max(a.clock.Now()>>epochBits, lagEpochs) - lagEpochs
	synced := a.purger.nextSynced(epoch)
	var held []partitionSummary
	for partition := range a.place.Parts {
		if a.place.holds(partition) {
			held = append(held, partitionSummary{partition: partition})
		}
	}
	a.jobs.do(func(t *trackedTable) {
		for i := range held {
			held[i] = t.summary(held[i].partition, epoch)
		}
		t.raiseSynced(synced)
		t.Sync() // other servers will purge on the strength of this heartbeat
	}, func() {
		a.auditing = false
		a.sendChecksums(epoch, held)
		stack.Up(a.port, a.report(held))
		a.purger.plan(held)
	})
}

// sendChecksums sends each peer a heartbeat, with the checksums of the partitions that both hold.
func (a *auditor) sendChecksums(epoch uint64, held []partitionSummary) {
	wholeGroup := a.peers.isWholeGroup(a.place)
	var messages drafts
	for _, summary := range held {
		part := &a.place.Parts[summary.partition]
		report := checksumReport{summary.partition, summary.checksum, holdersTag(part, wholeGroup)}
		for _, holder := range part.Holders {
			m := messages.to(holder.ID)
			m.body = report.appendTo(m.body)
		}
	}
	for _, p := range a.peers.all {
		a.heartbeats.send(p.ID, epoch, messages.to(p.ID).body)
	}
}

// report returns what an operator is shown.
func (a *auditor) report(held []partitionSummary) shard.Audit {
	audit := shard.Audit{Silent: map[view.ID]time.Duration{}}
	for _, summary := range held {
		audit.Partitions = append(audit.Partitions, shard.PartitionAudit{
			Number:   summary.partition,
			Keys:     summary.live,
			Checksum: summary.checksum,
			Differs:  len(a.agreements.on(summary.partition).differing) > 0,
		})
	}
	for _, p := range a.peers.all {
		if p.isHeard() {
			audit.Silent[p.ID] = a.port.Now().Sub(p.lastHeard)
		}
	}
	return audit
}

// A comparison is a peer's checksum of a partition, beside this server's at the same epoch.
type comparison struct {
	theirs checksumReport
	ours   partitionSummary
}

// compare takes in the checksums of a peer's heartbeat.
func (a *auditor) compare(from view.ID, epoch uint64, checksums []byte) {
	if !a.place.isKnown() {
		return
	}
	var comparisons []comparison
	in := codec.Reader{Rest: checksums}
	for in.More() {
		report := readChecksumReport(&in, len(a.place.Parts))
		if !in.Bad {
			comparisons = append(comparisons, comparison{theirs: report})
		}
	}
	if len(comparisons) == 0 {
		return
	}
	a.jobs.do(func(t *trackedTable) {
		for i := range comparisons {
			c := &comparisons[i]
			c.ours = t.summary(c.theirs.partition, epoch)
		}
	}, func() { a.conclude(from, epoch, comparisons) })
}

// conclude records which checksums match, and starts copies of the partitions that differ. The
// partition with the latest write is repaired first.
func (a *auditor) conclude(from view.ID, epoch uint64, comparisons []comparison) {
	slices.SortStableFunc(comparisons, func(x, y comparison) int {
		return cmp.Compare(y.ours.newestStamp, x.ours.newestStamp)
	})
	wholeGroup := a.peers.isWholeGroup(a.place)
	for _, c := range comparisons {
		partition := c.theirs.partition
		part := &a.place.Parts[partition]
		agreement := a.agreements.on(partition)
		agreement.forget(from)

		equal := c.theirs.checksum == c.ours.checksum
		bothReady := part.StateOf(from) == shard.Ready && a.place.Mine(partition) == shard.Ready
		sameHolders := wholeGroup && c.theirs.holders == holdersTag(part, wholeGroup)
		switch {
		case !equal && bothReady:
			agreement.differing = append(agreement.differing, from)
			a.sender.queueRepair(from, partition)
		case equal && sameHolders:
			agreement.matches = append(agreement.matches, match{from, epoch, c.theirs.checksum})
		}
	}
	a.sender.startWaiting()
}
