package keymap

import (
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestItBehavesAsAMap(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	for _, count := range []int{1, 7, 100, 5000} {
		keys := make([]uint64, count) // the first is zero
		for i := range keys[1:] {
			keys[i+1] = r.Uint64()
		}
		var m Map
		want := map[uint64]uint64{}
		for range 50_000 {
			key, value := keys[r.IntN(count)], r.Uint64N(3)
			require.Equal(t, want[key], m.Get(key))
			m.Set(key, value)
			if value == 0 {
				delete(want, key)
			} else {
				want[key] = value
			}
			require.Equal(t, len(want), m.Len())
		}
	}
}
