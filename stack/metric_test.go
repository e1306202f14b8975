package stack_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/stack"
)

func TestAMetricThatCouldNotBeExportedIsRefusedWithItsStack(t *testing.T) {
	for want, attach := range map[string]func(*stack.Port){
		"lower-case letters": func(p *stack.Port) { p.NewCounter("Bad-Name", "") },
		"a name or a label":  func(p *stack.Port) { p.Gauges("good", "", "bad label", nil) },
		"twice":              func(p *stack.Port) { p.NewCounter("same", ""); p.NewHistogram("same", "") },
	} {
		_, err := stack.New(layer("mine", attach))
		assert.ErrorContains(t, err, want)
	}
}

func TestAGaugeThatPanicsStopsTheStackAndNamesItsLayer(t *testing.T) {
	s, err := stack.New(layer("mine", func(p *stack.Port) { p.Gauge("broken", "", func() float64 { panic("oops") }) }))
	require.NoError(t, err)
	require.NoError(t, s.Start())
	_, err = s.Report(t.Context())
	require.ErrorContains(t, err, "mine panicked in a metric: oops")
	<-s.Done()
}

func TestALayerSeesOnlyTheGuaranteesBelowIt(t *testing.T) {
	magic, has := stack.Guarantee{Name: "magic"}, []bool(nil)
	ask := func(p *stack.Port) { has = append(has, p.Has(magic)) }
	provider := layer("provider", ask)
	provider.spec.Provides = []stack.Guarantee{magic}
	_, err := stack.New(layer("low", ask), provider, layer("high", ask))
	require.NoError(t, err)
	assert.Equal(t, []bool{false, false, true}, has)
}
