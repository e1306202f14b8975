package membership

import (
	"slices"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/view"
)

// Follow brings a layer's records of its peers in line with a Reach. It returns a record for each
// peer in reach, in the Reach's order, and the records of the peers that are no longer in reach. It
// calls meet to make the record of a new peer.
func Follow[P comparable](was []P, r *layers.Reach, id func(P) view.ID, meet func(layers.Peer) P) (now, lost []P) {
	lost = slices.Clone(was)
	for _, peer := range r.Others {
		i := slices.IndexFunc(lost, func(p P) bool { return id(p) == peer.ID })
		if i < 0 {
			now = append(now, meet(peer))
			continue
		}
		now = append(now, lost[i])
		lost = slices.Delete(lost, i, i+1)
	}
	return now, lost
}
