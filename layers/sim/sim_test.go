package sim_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/layers/sim"
)

func TestAFaultOnAMistypedNameIsAnError(t *testing.T) {
	s := sim.New(sim.Config{})
	s.Cut("a", "b")
	for _, name := range []string{"a", "b"} {
		_, err := s.Start(name, nil)
		require.NoError(t, err)
	}
	require.NoError(t, s.Check())
	s.Cut("A", "b")
	assert.EqualError(t, s.Check(), `a fault names "A", which has never been started`)
}

func TestAStaleReadIsLinearizableOnlyIfBackdated(t *testing.T) {
	// An input above zero is written; zero reads.
	register := sim.Model[int, int, int]{Step: func(state, in int, out *int) (int, bool) {
		if in > 0 {
			return in, true
		}
		return state, out == nil || *out == state
	}}
	var h sim.History[int, int]
	h.End(h.Begin(1), 0)
	read := h.Begin(0)
	h.End(read, 0)
	require.ErrorContains(t, register.Check(&h), "3 to 4: 0 gave 0")
	h.Backdate(read)
	require.NoError(t, register.Check(&h))

	unanswered := h.Begin(7)
	h.End(h.Begin(0), 7)
	require.NoError(t, register.Check(&h))
	h.Void(unanswered)
	require.Error(t, register.Check(&h))
}
