package vsync

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

func TestCongestionBeginsAboveAWindowAndEndsAtHalf(t *testing.T) {
	var q sendQueue
	third := layers.Cast{Msg: stack.NewMessage(make([]byte, window/3))}

	q.push(third)
	q.push(third)
	require.False(t, q.updateCongestion())
	q.push(third)
	require.True(t, q.updateCongestion())
	require.True(t, q.congested)

	q.pop()
	require.False(t, q.updateCongestion())
	q.pop()
	require.True(t, q.updateCongestion())
	require.False(t, q.congested)
}
