package membership

import (
	"slices"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/view"
)

// Follow brings a layer's records of its peers in line with a Reach. It returns one for each peer
// in reach, in that order, with meet making those that are new; and those of the peers that are lost.
func Follow[P comparable](was []P, r *layers.Reach, id func(P) view.ID, meet func(layers.Peer) P) (now, lost []P) {
	lost = slices.Clone(was)
	for _, peer := range r.Others {
		if i := slices.IndexFunc(lost, func(p P) bool { return id(p) == peer.ID }); i >= 0 {
			now, lost = append(now, lost[i]), slices.Delete(lost, i, i+1)
		} else {
			now = append(now, meet(peer))
		}
	}
	return now, lost
}
