package sim_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
)

// The tests of this file show that the simulator's own checks can fail.

func declareViewSynchrony(m *sim.Member) []stack.Layer {
	cfg := vsync.Config{Name: m.Command.Name, Expect: m.Command.Expect}
	return []stack.Layer{reliable.New(), vsync.New(cfg), m.CastTap()}
}

func TestAWhenThatNeverFiresFailsTheCheck(t *testing.T) {
	g := sim.NewGroup(sim.Config{}, declareViewSynchrony)
	g.When("a", "vsync: no such step", func() {})
	g.Start(sim.Command{Name: "a"})
	require.True(t, g.Settle(time.Minute))
	assert.ErrorContains(t, g.Check(), "a When still waits for a to log")
}

// A colourSetting is a layer with one setting, on which all members must agree.
type colourSetting string

func (c colourSetting) Spec() stack.Spec {
	return stack.Spec{Name: "colour", Settings: stack.Settings{{Name: "colour", Value: string(c)}}}
}

func (colourSetting) Attach(*stack.Port) error { return nil }

func TestARefusalWithoutCauseFailsTheCalm(t *testing.T) {
	colours := []colourSetting{"red", "blue", "red"} // b is refused once, and would get in if it were started again
	g := sim.NewGroup(sim.Config{}, func(m *sim.Member) []stack.Layer {
		colour := colours[0]
		colours = colours[1:]
		return append(declareViewSynchrony(m), colour)
	})
	a := g.Start(sim.Command{Name: "a"})
	require.True(t, g.Settle(time.Minute))
	g.Calm([]sim.Command{a.Command, {Name: "b", Seeds: []string{"a"}}})
	assert.ErrorContains(t, g.Check(), "b was wrongly")
}
