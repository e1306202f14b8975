package queue

import (
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestBehavesLikeASlice(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	var q Queue[int]
	var want []int
	for i := range 40_000 {
		growing := i/10_000%2 == 0
		if len(want) == 0 || (r.IntN(4) > 0) == growing {
			q.Push(i)
			want = append(want, i)
		} else {
			at := r.IntN(len(want))
			require.Equal(t, want[at], *q.At(at))
			require.Equal(t, want[0], q.Pop())
			want = want[1:]
		}
		require.Equal(t, len(want), q.Len())
	}
}
