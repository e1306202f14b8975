package freshness

import (
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/layers"
)

// meets says, with no cleverness, whether applying a set of the updates is allowed and enough.
func meets(all []*update, set uint, n need) bool {
	for key := range uint64(3) {
		var left []change
		for i, u := range all {
			at := slices.IndexFunc(u.touches, func(t layers.Touch) bool { return t.Key == key })
			if at >= 0 && set>>i&1 == 0 {
				left = append(left, change{u, u.touches[at].Before, u.touches[at].After})
			} else if at >= 0 && len(left) > 0 {
				return false // ahead of a predecessor
			}
		}
		if len(left) == 0 || !slices.Contains(n.keys, key) {
			continue
		}
		age := n.at - left[0].sentAt
		delta := left[len(left)-1].after - left[0].before
		if len(left) > *n.within.Versions || age > *n.within.Age || uint64(max(delta, -delta)) > *n.within.Delta {
			return false
		}
	}
	return true
}

func TestAPlanIsTheLeastSetThatMeetsItsBound(t *testing.T) {
	for seed := range uint64(2000) {
		r := rand.New(rand.NewPCG(seed, 0))
		var g graph
		var all []*update
		var values [3]int64
		for i := range 8 {
			u := &update{}
			for _, key := range r.Perm(3)[:1+r.IntN(2)] {
				u.touches = append(u.touches, layers.Touch{Key: uint64(key), Before: values[key], After: r.Int64N(10)})
				values[key] = u.touches[len(u.touches)-1].After
			}
			all = append(all, u)
			g.add(u, time.Duration(i))
		}
		n := need{keys: []uint64{r.Uint64N(3), r.Uint64N(3)}, upTo: g.lastSerial, at: 8}
		n.within = layers.Staleness{
			Versions: new(r.IntN(6)),
			Age:      new(time.Duration(r.IntN(12))),
			Delta:    new(r.Uint64N(10)),
		}
		var set uint
		for _, u := range g.plan(n) {
			set |= 1 << (u.serial - 1)
			g.remove(u)
		}
		require.True(t, meets(all, set, n), "seed %d", seed)
		require.Equal(t, len(all)-bits.OnesCount(set), g.pending)
		for other := range uint(1) << len(all) {
			if bits.OnesCount(other) < bits.OnesCount(set) && meets(all, other, n) {
				t.Fatalf("seed %d: the plan is %08b, and %08b would do", seed, set, other)
			}
		}
	}
}
