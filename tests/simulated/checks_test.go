package simulated

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/stack"
)

// The tests of this file show that the simulator's own checks can fail.

func TestAWhenThatNeverFiresFailsTheCheck(t *testing.T) {
	g := sim.NewGroup(sim.Config{}, func(m *sim.Member) []stack.Layer { return fifoStack(m) })
	g.When("a", "vsync: no such step", func() {})
	g.Start(sim.Command{Name: "a"})
	require.True(t, g.Settle(time.Minute))
	assert.ErrorContains(t, g.Check(), "a When still waits for a to log")
}

func TestARefusalWithoutCauseFailsTheCalm(t *testing.T) {
	sizes := []int{1, 2, 1} // b is refused once, and would get in if it were just started again
	g := sim.NewGroup(sim.Config{}, func(m *sim.Member) []stack.Layer {
		array := register.New(register.Config{Size: sizes[0]})
		sizes = sizes[1:]
		return orderedStack(m, append(modeLayers("atomic"), array)...)
	})
	a := g.Start(sim.Command{Name: "a"})
	require.True(t, g.Settle(time.Minute))
	g.Calm([]sim.Command{a.Command, {Name: "b", Seeds: words("a")}})
	assert.ErrorContains(t, g.Check(), "b was wrongly")
}
