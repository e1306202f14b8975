package vsync

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestAForceIsDirectedToTheExcludedProcessWithTheLatestState(t *testing.T) {
	net := newTestNet(configOf("abc", "", ""))
	net.nodes['a'].cast("x")
	net.carry("abc")
	h := &history{proc: processOf('c', 3)}
	h.excluded(net.nodes['c'].viewState, configOf("ab", "", ""))
	hearOf := func(from rune, delivered uint64) {
		position := &statePosition{Group: 1, Number: 1, Delivered: delivered}
		h.noteHello(nil, &hello{From: member(from), Position: position})
	}

	hearOf('a', 1)
	assert.Equal(t, "c", h.whereToForce(), "a is no further than c")
	hearOf('b', 3)
	hearOf('a', 2)
	assert.Equal(t, "b", h.whereToForce())

	h.proc.ticks += defaultTimeouts.Hello
	assert.Equal(t, "c", h.whereToForce(), "b has fallen silent")
}
