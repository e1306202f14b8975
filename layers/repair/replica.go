package repair

import (
	"encoding/binary"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A replica answers the [replicator] of each other server.
type replica struct {
	out   *outbox
	jobs  *jobQueue
	place *placement
}

// onRecords stores what another server's access has put. It drops the records of a partition for
// which this server has stopped taking writes. That is safe, since the sender has them, and
// releases the partition only once others have them too.
func (r *replica) onRecords(from view.ID, ticket uint64, body []byte) {
	records := r.place.keepWritable(readRecords(body))
	r.jobs.do(
		func(t *trackedTable) { t.merge(records) },
		func() { r.out.send(from, nil, kindAnswer, ticket) },
	)
}

// An incomingProbe is a probe from another server, and the answer that it is given.
type incomingProbe struct {
	keys    []shard.Key
	details []probedKey // of the same keys

	verdict uint64
	stale   []byte // the indexes of the keys that are older here
	newer   []byte // the records that are newer here
}

type probedKey struct {
	index    uint64        // among the sender's Reads
	version  shard.Version // the sender's
	writable bool          // a holder that is draining takes no repairs
}

func (r *replica) onProbe(from view.ID, ticket uint64, body []byte) {
	probe := r.readProbe(from, body)
	r.jobs.do(probe.compare, func() {
		answer := stack.NewMessage(probe.newer)
		answer.PushBytes(probe.stale)
		r.out.send(from, answer.Bytes(), kindAnswer, ticket, probe.verdict)
	})
}

// readProbe decodes a probe, and checks the sender's claim to be the master of the partitions that
// it names.
func (r *replica) readProbe(from view.ID, body []byte) *incomingProbe {
	probe := &incomingProbe{verdict: probeAgreed}
	if !r.place.isKnown() {
		// This server can confirm no master yet. If the probe names any partition, that comes first.
		if len(body) > 0 && body[0] == partitionItem {
			probe.verdict = probeDisputed
		}
		return probe
	}
	in := codec.Reader{Rest: body}
	for in.More() {
		item := in.Uvarint(1 << 31)
		if item == partitionItem {
			partition := in.Int(len(r.place.Parts))
			digest := in.Uint64()
			part := &r.place.Parts[partition]
			if digest != part.HoldersDigest || part.Master != from {
				probe.verdict = probeDisputed
			}
			continue
		}
		key := shard.KeyOf(in.Bytes(shard.MaxKey))
		version := readVersion(&in)
		if !in.Bad {
			detail := probedKey{index: item - 1, version: version, writable: r.place.takesWrites(key.Hash)}
			probe.keys = append(probe.keys, key)
			probe.details = append(probe.details, detail)
		}
	}
	return probe
}

// compare fills the answer in from the table.
func (p *incomingProbe) compare(t *trackedTable) {
	t.heads(p.keys, func(i int, ours shard.Head) {
		theirs := &p.details[i]
		if ours.Version == theirs.version {
			return
		}
		if theirs.version.After(ours.Version) {
			if theirs.writable {
				p.stale = binary.AppendUvarint(p.stale, theirs.index)
			}
			return
		}
		if len(p.newer) >= recordBudget {
			p.verdict = max(p.verdict, probeIncomplete)
			return
		}
		p.newer = appendStored(p.newer, t, p.keys[i], ours)
	})
}
