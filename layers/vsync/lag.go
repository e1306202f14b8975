package vsync

import (
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/view"
)

// A lagTable says how far behind each process of the view is. It is only for operators: no step of
// the protocol depends on it.
//
// A sender knows how many bytes of its own casts each process has not acknowledged. It tells the
// others, and every process adds up what the senders say.
type lagTable struct {
	peers *participants
	out   output
	// bySender[s][p] is how many bytes process p is behind sender s, both by peer.index. A row is nil
	// if nobody is behind that sender.
	bySender [][]int
}

func newLagTable(peers *participants, out output) *lagTable {
	return &lagTable{peers: peers, out: out, bySender: make([][]int, len(peers.inView))}
}

// share records this process's own row, and sends it to the others if it has changed.
func (t *lagTable) share(row []int) {
	me := t.peers.me.index
	if slices.Equal(row, t.bySender[me]) {
		return
	}
	t.bySender[me] = row
	sendToOthers(t.out, t.peers, kindLags, codec.Encode(row))
}

func (t *lagTable) onLags(from *peer, row []int) {
	if row == nil || len(row) == len(t.bySender) {
		t.bySender[from.index] = row
	}
}

// total returns how many bytes a process of the view is behind all senders together.
func (t *lagTable) total(id view.ID) int {
	bytes := 0
	for _, row := range t.bySender {
		if row != nil {
			bytes += row[t.peers.byID[id].index]
		}
	}
	return bytes
}
