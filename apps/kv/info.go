package kv

import (
	"slices"
	"sync"

	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/view"
)

// serverInfo is what the layers below have reported, kept where callers' goroutines can read it.
// Only the stack's goroutine writes it, so that goroutine reads it without the lock.
type serverInfo struct {
	mu     sync.Mutex
	place  shard.Map
	census shard.Census
	audit  shard.Audit
	reason string // why the server is not serving
}

func (info *serverInfo) setPlacement(e shard.Placement) {
	info.mu.Lock()
	defer info.mu.Unlock()
	info.place.Update(e)
}

func (info *serverInfo) setCensus(e shard.Census) {
	info.mu.Lock()
	defer info.mu.Unlock()
	info.census = e
}

func (info *serverInfo) setAudit(e shard.Audit) {
	info.mu.Lock()
	defer info.mu.Unlock()
	info.audit = e
}

func (info *serverInfo) setStatus(e view.Status) {
	info.mu.Lock()
	defer info.mu.Unlock()
	info.reason = e.Reason
}

func (info *serverInfo) whyNotServing() string {
	info.mu.Lock()
	defer info.mu.Unlock()
	return info.reason
}

func (info *serverInfo) summary() Summary {
	info.mu.Lock()
	defer info.mu.Unlock()
	summary := Summary{
		Keys:            info.census.Keys,
		Tombstones:      info.census.Tombstones,
		Underreplicated: info.place.Underreplicated(),
		Changes:         info.census.Changes,
		Digest:          info.census.Digest,
	}
	for partition := range info.place.Parts {
		if info.place.Mine(partition) != shard.None {
			summary.Partitions++
		}
	}
	return summary
}

// snapshot returns copies that later events do not change.
func (info *serverInfo) snapshot() (shard.Map, shard.Audit) {
	info.mu.Lock()
	defer info.mu.Unlock()
	place := info.place
	place.Parts = slices.Clone(place.Parts)
	return place, info.audit
}
