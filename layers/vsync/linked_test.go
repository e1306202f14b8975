package vsync

import (
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/view"
)

// largestLinked tries every subset that has the first process.
func largestLinked(g linkGraph) (largest int) {
	for set := uint(1); set < 1<<len(g.processes); set += 2 {
		within := func(k brokenLink) bool { return set>>(k[0]-1)&1 == 1 && set>>(k[1]-1)&1 == 1 }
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
		for _, k := range g.broken {
			require.False(t, slices.Contains(found, k[0]) && slices.Contains(found, k[1]), "%v in %v", k, g)
		}
	}
}
