package vsync

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/view"
)

func TestAWitnessKeepsItsPromiseUntilItHearsOfALaterView(t *testing.T) {
	var w witnessVote
	w.update(configOf("ab", "", "w"), 'w')
	request := func(number, round uint64, value *configuration) *witnessRequest {
		b := ballot{Round: round, By: 'a'}
		return &witnessRequest{Group: 1, Number: number, Witness: 'w', Ballot: b, Value: value}
	}
	value := configOf("a", "", "")

	require.True(t, w.vote(request(1, 2, value)))
	assert.False(t, w.vote(request(1, 1, nil)), "a lower ballot")
	require.True(t, w.vote(request(1, 3, nil)))
	assert.Equal(t, *value, w.reply().Accepted.Value, "a new coordinator must learn what was accepted")

	require.True(t, w.vote(request(2, 1, nil)))
	assert.Nil(t, w.reply().Accepted)
	assert.False(t, w.shouldAnswer(request(1, 4, nil)), "the vote on view 1 is forgotten")
}

func TestAWitnessKeepsItsVoteUnderANewIncarnationUntilAViewOmitsIt(t *testing.T) {
	var w witnessVote
	w.update(configOf("ab", "", "w"), 'w')
	w.update(configOf("ab", "x", "w"), 'x')
	assert.Equal(t, view.ID('w'), w.as)
	w.update(configOf("abx", "", ""), 'x')
	assert.Zero(t, w.as)
}
