package timestamp

import (
	"slices"

	"github.com/pilha-go/pilha/internal/batch"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/view"
)

// A rank is a batch's place within a view.
type rank struct {
	stamp  uint64
	sender int
}

func (r rank) before(o rank) bool {
	return r.stamp < o.stamp || r.stamp == o.stamp && r.sender < o.sender
}

type stamped struct {
	batch.Batch
	rank
}

// A lane is a member's batches that are not stable yet.
type lane struct {
	id      view.ID
	queue   queue.Queue[stamped]
	heard   uint64 // its latest stamp; the next is higher
	guessed int    // how many of the queue have been delivered
}

type lanes []lane

func (all lanes) of(id view.ID) int {
	return slices.IndexFunc(all, func(k lane) bool { return k.id == id })
}

// earliest returns the first batch of all, or the first that has not been delivered.
func (all lanes) earliest(undelivered bool) (first *stamped) {
	for i := range all {
		k, at := &all[i], 0
		if undelivered {
			at = k.guessed
		}
		if at < k.queue.Len() && (first == nil || k.queue.At(at).before(first.rank)) {
			first = k.queue.At(at)
		}
	}
	return first
}

// stable reports whether all members but one have been heard from at or after a stamp.
func (all lanes) stable(stamp uint64, except view.ID) bool {
	for i := range all {
		if all[i].heard < stamp && all[i].id != except {
			return false
		}
	}
	return true
}
