package repair

import (
	"math"
	"slices"

	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/view"
)

// A match says that a peer has had the same checksum of a partition as this server, at an epoch.
type match struct {
	peer            view.ID
	epoch, checksum uint64
}

// An agreement is how the other holders' latest checksums of one partition compare with this
// server's. It begins afresh whenever the partition's placement changes.
type agreement struct {
	// A match counts only if both servers had the whole group in reach, and saw the same holders.
	matches   []match
	differing []view.ID
}

// forget drops the result of the last comparison with a peer.
func (a *agreement) forget(peer view.ID) {
	a.matches = slices.DeleteFunc(a.matches, func(m match) bool { return m.peer == peer })
	a.differing = slices.DeleteFunc(a.differing, func(id view.ID) bool { return id == peer })
}

// agreedEpoch returns the epoch at which all other holders have had this server's checksum, and
// the matches that show it. The epoch is zero if any holder has no match, or this one is not ready.
func (a *agreement) agreedEpoch(part *shard.Part, self view.ID) (uint64, []match) {
	if part.StateOf(self) != shard.Ready {
		return 0, nil
	}
	epoch := uint64(math.MaxUint64 >> epochBits)
	for _, holder := range part.Holders {
		if holder.ID == self {
			continue
		}
		i := slices.IndexFunc(a.matches, func(m match) bool { return m.peer == holder.ID })
		if i < 0 {
			return 0, nil
		}
		epoch = min(epoch, a.matches[i].epoch)
	}
	return epoch, a.matches
}

// agreements has the agreement on each partition. The [auditor] fills it in, and the [purger] reads it.
type agreements struct{ byPartition []agreement }

func (a *agreements) on(partition int) *agreement { return &a.byPartition[partition] }

func (a *agreements) reset(partition int) { a.byPartition[partition] = agreement{} }
