package repair

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/stack"
)

// probe compares the keys that an access reads with their other holders'.
func (l *layer) probe(a *access) {
	if len(a.Reads)+len(a.Sole) == 0 || l.alone(a.Partitions) || !l.allowed(a) {
		l.run(a)
		return
	}
	l.do(func(g *ledger) {
		a.versions, a.changes = make([]shard.Version, len(a.Reads)), g.census.Changes
		g.heads(a.Reads, func(i int, h shard.Head) { a.versions[i] = h.Version })
	}, func() {
		var all letters
		others := func(part *shard.Part, add func([]byte) []byte) {
			for _, h := range part.Holders {
				if h.ID != l.place.Self.ID {
					body := all.to(h.ID)
					*body = add(*body)
				}
			}
		}
		// Each item begins with 0 for a partition, or with one more than the index of a key.
		for _, p := range a.Sole {
			part := &l.place.Parts[p]
			others(part, func(buf []byte) []byte {
				return le.AppendUint64(binary.AppendUvarint(append(buf, 0), uint64(p)), part.Roll)
			})
		}
		for i, k := range a.Reads {
			others(l.place.Of(k.Hash), func(buf []byte) []byte {
				return appendVersion(codec.AppendBytes(binary.AppendUvarint(buf, uint64(i+1)), k.Name), a.versions[i])
			})
		}
		a.newer, a.stale, a.incomplete = nil, nil, false
		l.post(a, kindProbe, all, func() { l.mend(a) })
	})
}

// overwritten returns those of Reads that have changed since they were probed.
func (a *access) overwritten(g *ledger) (keys []shard.Key) {
	if a.versions != nil && a.changes != g.census.Changes {
		g.heads(a.Reads, func(i int, h shard.Head) {
			if h.Version != a.versions[i] {
				keys = append(keys, a.Reads[i])
			}
		})
	}
	return keys
}

// heads looks many keys up.
func (g *ledger) heads(keys []shard.Key, fn func(int, shard.Head)) {
	var hashes [prefetchRun]uint64
	for at := 0; at < len(keys); at += prefetchRun {
		run := keys[at:min(at+prefetchRun, len(keys))]
		for i := range run {
			hashes[i] = run[i].Hash
		}
		g.Prefetch(hashes[:len(run)])
		for i, k := range run {
			fn(at+i, g.Head(k))
		}
	}
}

// The verdicts on a probe.
const (
	agreed = iota
	incomplete
	disputed
)

// onProbe answers with the indexes of the keys that differ, and the records that are newer here.
func (l *layer) onProbe(from *peer, round uint64, body []byte) {
	var keys []shard.Key
	var versions []shard.Version
	var indexes []uint64
	var wanted []bool // a holder that is draining takes no repairs
	verdict := uint64(agreed)
	for in := (codec.Reader{Rest: body}); in.More() && l.place.Parts != nil; {
		if index := in.Uvarint(1 << 31); index == 0 {
			if part := &l.place.Parts[in.Int(len(l.place.Parts))]; in.Uint64() != part.Roll || part.Master != from.ID {
				verdict = disputed
			}
		} else if k, v := shard.KeyOf(in.Bytes(shard.MaxKey)), readVersion(&in); !in.Bad {
			keys, versions, indexes = append(keys, k), append(versions, v), append(indexes, index-1)
			wanted = append(wanted, l.takes(k.Hash))
		}
	}
	if l.place.Parts == nil && len(body) > 0 && body[0] == 0 {
		verdict = disputed
	}
	var stale, newer []byte
	l.do(func(g *ledger) {
		g.heads(keys, func(i int, h shard.Head) {
			switch {
			case h.Version == versions[i], !h.After(versions[i]) && !wanted[i]:
			case !h.After(versions[i]):
				stale = binary.AppendUvarint(stale, indexes[i])
			case len(newer) >= budget:
				verdict = max(verdict, incomplete)
			default:
				newer = appendStored(newer, g, keys[i], h)
			}
		})
	}, func() {
		msg := stack.NewMessage(newer)
		msg.PushBytes(stale)
		l.send(from.ID, msg.Bytes(), kindAnswer, round, verdict)
	})
}

// mend gives all holders the newest of the records that the probes found to differ.
func (l *layer) mend(a *access) {
	next := func() {
		if a.incomplete {
			l.probe(a)
		} else {
			l.run(a)
		}
	}
	if len(a.newer)+len(a.stale) == 0 || !l.allowed(a) {
		next()
		return
	}
	l.port.Log().Debug("a read has found a difference")
	newer := slices.DeleteFunc(a.newer, func(r record) bool { return !l.takes(r.Hash) })
	slices.SortFunc(newer, func(a, b record) int {
		return cmp.Or(bytes.Compare(a.Name, b.Name), cmp.Compare(b.Stamp, a.Stamp), cmp.Compare(b.Origin, a.Origin))
	})
	newer = slices.CompactFunc(newer, func(a, b record) bool { return bytes.Equal(a.Name, b.Name) })
	slices.Sort(a.stale)
	stale := slices.Compact(a.stale)
	var mine []byte
	var cut bool
	l.do(func(g *ledger) {
		g.merge(newer)
		for _, i := range stale {
			if h := g.Head(a.Reads[i]); h.Stamp != 0 && len(mine) < budget {
				mine = appendStored(mine, g, a.Reads[i], h)
			} else if h.Stamp != 0 {
				cut = true
			}
		}
	}, func() {
		l.repaired.Add(uint64(len(newer) + len(stale)))
		a.incomplete = a.incomplete || cut
		l.spread(a, slices.Concat(newer, readRecords(mine)), nil, next)
	})
}
