package vsync

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/view"
)

func TestWhatIsAQuorum(t *testing.T) {
	for _, c := range []struct {
		name   string
		config *configuration
		votes  string
		want   bool
	}{
		{"a majority", configOf("abc", "", ""), "bc", true},
		{"a minority", configOf("abc", "", ""), "a", false},
		{"half, with the oldest", configOf("abcd", "", ""), "ad", true},
		{"half, without the oldest", configOf("abcd", "", ""), "bc", false},
		{"a member and joiners", configOf("abc", "jk", ""), "ajk", false},
		{"a member and a witness", configOf("ab", "", "w"), "bw", true},
		{"witnesses alone", configOf("a", "", "vw"), "vw", false},
	} {
		peers := newParticipants(c.config, member('a').ID, &defaultTimeouts)
		votes := func(p *peer) bool { return strings.Contains(c.votes, p.Name) }
		assert.Equal(t, c.want, peers.isQuorum(votes), c.name)
	}
}

func TestTheCoordinatorIsTheFittestMemberThatReportsAQuorum(t *testing.T) {
	peers := newParticipants(configOf("abc", "", ""), member('c').ID, &defaultTimeouts)
	a, b := peers.byID['a'], peers.byID['b']
	assert.Same(t, a, peers.coordinator())

	a.report.Suspects = []view.ID{'b', 'c'}
	assert.Same(t, b, peers.coordinator(), "a has no quorum")

	b.report.Connectivity = belowFloor
	assert.Same(t, peers.me, peers.coordinator(), "connectivity counts before age")
}

func TestAWitnessThatNoMemberReachesIsGivenUp(t *testing.T) {
	peers := newParticipants(configOf("a", "", "w"), member('a').ID, &defaultTimeouts)
	w := peers.witnesses[0]
	peers.me.report.Suspects = peers.suspects()
	for now := range defaultTimeouts.Return {
		require.False(t, peers.isGone(w))
		peers.watchWitnesses(now, 0)
	}
	assert.True(t, peers.isGone(w))

	peers.noteAnswer(&hello{Witness: w.ID}, defaultTimeouts.Return)
	assert.False(t, peers.isGone(w))
	assert.True(t, w.trusted())
}
