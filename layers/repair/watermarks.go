package repair

import (
	"math"

	"github.com/pilha-go/pilha/internal/codec"
)

// noRecords is the oldestLive of a server that has had no live record.
const noRecords = math.MaxUint64

// A server's watermarks are the stamps that decide whether its records may be trusted. The first
// two only rise, and are stored in the table's note, in this order.
type watermarks struct {
	// The server has had every delete up to synced, as it found while the whole group was in reach.
	// Nobody who still counts it as a member purges a later tombstone.
	synced uint64
	// Tombstones up to purged may have been purged. None is, until every server has stored this.
	purged uint64
	// None of the server's live records has had a lower stamp than oldestLive.
	oldestLive uint64
}

// missedPurge reports whether the server may hold a record whose tombstone it never got, and that
// a purge up to the given stamp has removed. Such a record would undo the delete.
func (w *watermarks) missedPurge(purged uint64) bool {
	return purged > w.synced && w.oldestLive <= purged
}

// loadWatermarks reads the stored watermarks. A new table has no note, which reads as zeros.
func (t *trackedTable) loadWatermarks() {
	in := codec.Reader{Rest: t.Note()}
	t.marks.synced = in.Uint64()
	t.marks.purged = in.Uint64()
}

// raiseWatermarks stores each of the two watermarks if it is higher than the present one.
func (t *trackedTable) raiseWatermarks(synced, purged uint64) {
	if synced <= t.marks.synced && purged <= t.marks.purged {
		return
	}
	t.marks.synced = max(t.marks.synced, synced)
	t.marks.purged = max(t.marks.purged, purged)
	note := le.AppendUint64(nil, t.marks.synced)
	note = le.AppendUint64(note, t.marks.purged)
	t.SetNote(note)
}

func (t *trackedTable) raiseSynced(synced uint64) { t.raiseWatermarks(synced, t.marks.purged) }
