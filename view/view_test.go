package view_test

import (
	"math/bits"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/view"
)

func ofSize(n int) view.View {
	v := view.View{Joiners: []view.Member{{ID: 30}}}
	for i := range n {
		v.Members = append(v.Members, view.Member{ID: view.ID(i)})
	}
	return v
}

func in(set uint) func(view.ID) bool { return func(id view.ID) bool { return set>>id&1 == 1 } }

func TestEveryQuorumMeetsEveryQuorumAndEveryMajorityIsOne(t *testing.T) {
	for n := 1; n <= 8; n++ {
		v := ofSize(n)
		for a := range uint(1) << n {
			if bits.OnesCount(a) >= v.Majority() {
				require.True(t, v.Quorum(in(a)))
			}
			require.False(t, v.Quorum(in(a)) && v.Quorum(in(^a)), "%d members split by %b", n, a)
		}
	}
}

func TestHalfIsAQuorumOnlyWithTheOldestAndJoinersNeverCount(t *testing.T) {
	assert.True(t, ofSize(4).Quorum(in(0b0101)))
	assert.False(t, ofSize(4).Quorum(in(0b0110)))
	assert.False(t, ofSize(3).Quorum(in(1<<30|0b001)))
	assert.False(t, view.View{}.Quorum(in(1)))
}

func TestNamesAreSinglePrintableWords(t *testing.T) {
	for _, good := range []string{"a", "127.0.0.1:7946", "réplica-1"} {
		assert.NoError(t, view.CheckName(good))
	}
	for _, bad := range []string{"", "a b", "a\nb", "\x1b[2J", "\xff", strings.Repeat("x", view.MaxName+1)} {
		assert.Error(t, view.CheckName(bad), "%q", bad)
	}
}
