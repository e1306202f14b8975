package vsync

import (
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/view"
)

// largestLinked returns the size of the largest fully linked set that has process 1, by trying every
// subset. A subset is a bit mask in which process n is bit n-1.
func largestLinked(g linkGraph) (largest int) {
	for set := uint(1); set < 1<<len(g.processes); set += 2 {
		inSet := func(id view.ID) bool { return set&(1<<(id-1)) != 0 }
		within := func(link brokenLink) bool { return inSet(link[0]) && inSet(link[1]) }
		if !slices.ContainsFunc(g.broken, within) {
			largest = max(largest, bits.OnesCount(set))
		}
	}
	return largest
}

func TestAFullyLinkedSetIsFoundWheneverThereIsOne(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	for range 2000 {
		var g linkGraph
		for i := range 2 + r.IntN(8) {
			id := view.ID(i + 1)
			for _, older := range g.processes {
				if r.IntN(4) == 0 {
					g.broken = append(g.broken, brokenLink{id, older})
				}
			}
			g.processes = append(g.processes, id)
		}
		size := largestLinked(g)
		require.Nil(t, g.fullyLinked(1, size+1), "%v", g)
		found := g.fullyLinked(1, size)
		require.Len(t, found, size, "%v", g)
		require.Contains(t, found, view.ID(1))
		for _, link := range g.broken {
			require.False(t, slices.Contains(found, link[0]) && slices.Contains(found, link[1]), "%v in %v", link, g)
		}
	}
}
