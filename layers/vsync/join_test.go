package vsync

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pilha-go/pilha/view"
)

func TestAJoinerPrefersAQuorumToALaterViewAndKeepsToItsOwnGroup(t *testing.T) {
	proc := processOf('j', 0)
	j := &joiner{proc: proc, discovery: &discovery{proc: proc}, history: &history{proc: proc}}
	hearOf := func(from rune, group view.GroupID, number uint64, hasQuorum bool) {
		config := configOf(string(from), "", "")
		config.View.Group = group
		config.View.Number = number
		j.discovery.record(hello{From: member(from), Config: config, HasQuorum: hasQuorum})
	}
	hearOf('a', 1, 4, false)
	hearOf('b', 1, 5, false)
	assert.Equal(t, "b", j.bestContact().From.Name)

	hearOf('c', 2, 1, true)
	assert.Equal(t, "c", j.bestContact().From.Name)

	j.history.lastConfig = configOf("ab", "", "")
	assert.Equal(t, "b", j.bestContact().From.Name, "it has been in group 1")
}
