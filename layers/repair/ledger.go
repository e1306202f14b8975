package repair

import (
	"math"

	"github.com/pilha-go/pilha/internal/mix"
	"github.com/pilha-go/pilha/internal/shard"
)

const (
	// An epoch is the stamps of about half a second.
	epochBits = 29
	// A checksum can be told as it was up to this many epochs ago.
	recentEpochs = 16
)

// mark stands for a record in a sum.
func mark(hash uint64, v shard.Version) uint64 {
	return mix.Of(hash + mix.Of(v.Stamp) + uint64(v.Origin))
}

// An account is what the table has of one partition.
type account struct {
	live, dead int
	sum        uint64 // of the live records' marks
	recent     [recentEpochs]struct{ epoch, change uint64 }
	newest     uint64 // stamp
	oldestDead uint64 // no tombstone has a lower stamp
	// A sweep has got this far into the span, and has left no older tombstone.
	swept, oldestLeft uint64
}

// asOf returns the sum without the changes of later epochs.
func (a *account) asOf(epoch uint64) uint64 {
	sum := a.sum
	for _, r := range a.recent {
		if r.epoch > epoch {
			sum -= r.change
		}
	}
	return sum
}

// A ledger is a table that keeps accounts of what is put in it. It belongs to the jobs.
type ledger struct {
	shard.Table
	accounts []account
	census   shard.Census
	standing
}

func (g *ledger) of(hash uint64) *account {
	return &g.accounts[shard.PartitionOf(hash, len(g.accounts))]
}

func (g *ledger) Put(k shard.Key, old, h shard.Head, value []byte) {
	g.Table.Put(k, old, h, value)
	g.census.Changes++
	g.count(k.Hash, old, h)
}

func (g *ledger) count(hash uint64, old, h shard.Head) {
	a := g.of(hash)
	var change uint64
	var live, dead int
	if old.Live {
		live, change = -1, -mark(hash, old.Version)
	} else if old.Stamp != 0 {
		dead = -1
	}
	if h.Live {
		live, change = live+1, change+mark(hash, h.Version)
		g.oldest = min(g.oldest, h.Stamp)
	} else if h.Stamp != 0 {
		if dead++; a.dead == 0 || h.Stamp < a.oldestDead {
			a.oldestDead = h.Stamp
		}
		a.oldestLeft = min(a.oldestLeft, h.Stamp)
	}
	a.live, a.dead, a.sum, a.newest = a.live+live, a.dead+dead, a.sum+change, max(a.newest, h.Stamp)
	g.census.Keys, g.census.Tombstones, g.census.Digest = g.census.Keys+live, g.census.Tombstones+dead, g.census.Digest+change
	epoch := h.Stamp >> epochBits
	if r := &a.recent[epoch%recentEpochs]; r.epoch == epoch {
		r.change += change
	} else if r.epoch < epoch {
		r.epoch, r.change = epoch, change
	}
}

// merge puts those records that are newer than the table's, and returns how many were.
func (g *ledger) merge(records []record) (newer int) {
	var hashes [prefetchRun]uint64
	for i, r := range records {
		if i%prefetchRun == 0 {
			run := records[i:min(i+prefetchRun, len(records))]
			for j := range run {
				hashes[j] = run[j].Hash
			}
			g.Prefetch(hashes[:len(run)])
		}
		if old := g.Head(r.Key); r.After(old.Version) {
			g.Put(r.Key, old, r.Head, r.value)
			newer++
		}
	}
	return newer
}

const prefetchRun = 64

func (g *ledger) drop(partition int) {
	a := &g.accounts[partition]
	if a.live+a.dead > 0 {
		g.Clear(shard.SpanOf(partition, len(g.accounts)))
	}
	g.census.Keys, g.census.Tombstones, g.census.Digest = g.census.Keys-a.live, g.census.Tombstones-a.dead, g.census.Digest-a.sum
	*a = account{}
}

func newLedger(partitions int) *ledger {
	return &ledger{accounts: make([]account, partitions), standing: standing{oldest: math.MaxUint64}}
}

// maxSlice is about how many records are scanned in one job, and compared in one go.
const maxSlice = 16 << 10

// slice returns the part of a partition that begins at first, if it has that many records.
func slice(partition shard.Span, first uint64, records int) shard.Span {
	width := (partition.Last - partition.First) / uint64(records/maxSlice+1)
	return shard.Span{First: first, Last: first + min(width, partition.Last-first)}
}
