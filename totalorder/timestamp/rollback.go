package timestamp

import (
	"bytes"
	"io"

	"github.com/pilha-go/pilha/internal/batch"
)

// maxRedo bounds the bytes that a repair would deliver again. Beyond it, a member makes no more
// tentative deliveries until those that it has made are stable.
const maxRedo = 32 << 20

// A rollback holds what a member needs to undo its tentative deliveries: a snapshot from before
// them, and the batches to deliver after that snapshot.
type rollback struct {
	position uint64 // the position of the snapshot
	state    io.Reader

	last       rank           // the rank of the latest tentative delivery
	unstable   int            // how many tentative deliveries are not stable yet
	cost       int            // the total cost of the tentative deliveries
	redo       []batch.Placed // the batches that have become stable since the snapshot, in order
	misordered bool           // a late batch belongs before a tentative delivery

	restoring     bool
	restoredBytes int64
}

func newRollback(position uint64, state io.Reader) *rollback {
	if state == nil {
		state = bytes.NewReader(nil)
	}
	return &rollback{position: position, state: state}
}

// allowsMore reports whether another batch may be delivered tentatively.
func (r *rollback) allowsMore() bool { return !r.misordered && r.cost <= maxRedo }

// addTentative records a tentative delivery.
func (r *rollback) addTentative(b *stamped) {
	r.last = b.rank
	r.unstable++
	r.cost += b.Cost()
}

// addStable records the next stable batch, which may or may not have been delivered.
func (r *rollback) addStable(b batch.Placed) {
	r.redo = append(r.redo, b)
	if b.Again {
		r.unstable--
	}
}

// overtook reports whether a tentative delivery has gone ahead of a batch that has just arrived.
// A restore that is under way puts every batch in its place anyway.
func (r *rollback) overtook(b *stamped) bool { return !r.restoring && b.before(r.last) }
