package quorum

import (
	"math"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/feed"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A replica is this process's copy of the cells. It knows nothing of votes: it answers any peer, and
// the coordinator of an access decides which answers count.
type replica struct {
	cells    *feed.Feed[cell]
	onCopied func(from view.ID, ticket uint64)
}

// newReplica returns an empty replica, which calls onCopied when a requested copy is complete.
func newReplica(p *stack.Port, onCopied func(from view.ID, ticket uint64)) *replica {
	r := &replica{onCopied: onCopied}
	r.cells = feed.New(p, r)
	return r
}

// get returns a cell. One that has never been written is empty, and has the lowest version.
func (r *replica) get(key uint64) cell {
	if c := r.cells.Find(key); c != nil {
		return *c
	}
	return cell{}
}

// put stores a cell for an access that this process coordinates.
func (r *replica) put(key uint64, c cell) {
	_, mine := r.cells.FindOrAdd(key)
	r.keepNewer(key, mine, c)
}

// keepNewer merges theirs into mine, and reports whether mine has changed.
func (r *replica) keepNewer(key uint64, mine *cell, theirs cell) (changed bool) {
	order := theirs.version.compare(mine.version)
	if order > 0 {
		r.cells.NoteChange(key, theirs.value, theirs.version.count-mine.version.count)
		*mine = theirs
		return true
	}
	if order == 0 && theirs.stable && !mine.stable {
		mine.stable = true
		return true
	}
	return false
}

// serveFetch returns the cells that a fetch asks for, in the order of its keys.
func (r *replica) serveFetch(keys stack.Message) stack.Message {
	var buf []byte
	in := codec.Reader{Rest: keys.Bytes()}
	for in.More() {
		key := in.Uvarint(math.MaxUint64)
		c := r.get(key)
		buf = appendCell(buf, &c)
	}
	return stack.NewMessage(buf)
}

// serveStore merges the cells of a store.
func (r *replica) serveStore(from view.ID, cells stack.Message) {
	in := codec.Reader{Rest: cells.Bytes()}
	for in.More() {
		key := in.Uvarint(math.MaxUint64)
		r.Merge(from, key, &in)
	}
	r.cells.PublishChanges()
}

// Merge implements [feed.Owner]. It passes news on to the other peers, since the sender may crash before
// it has reached them all.
func (r *replica) Merge(from view.ID, key uint64, in *codec.Reader) {
	index, mine := r.cells.FindOrAdd(key)
	theirs := readCell(in, mine.version)
	if in.Bad {
		return
	}
	changed := r.keepNewer(key, mine, theirs)
	if changed {
		r.cells.Spread(index, from)
	}
}

// Encode implements [feed.Owner].
func (*replica) Encode(buf []byte, c *cell) []byte { return appendCell(buf, c) }

// Copied implements [feed.Owner].
func (r *replica) Copied(from view.ID, ticket uint64) { r.onCopied(from, ticket) }
