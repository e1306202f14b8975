package graph_test

import (
	"encoding/json"
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/graph"
)

func TestAFloatComesBackAsItWent(t *testing.T) {
	for _, f := range []float64{0, 0.1, -2.5, 1e21, math.MaxFloat64, math.SmallestNonzeroFloat64} {
		var v graph.Value
		require.NoError(t, json.Unmarshal([]byte(graph.Float(f).String()), &v))
		got, ok := v.Float()
		assert.True(t, ok && got == f, "%v came back as %v", f, v)
	}
	for _, text := range []string{"1e999", `"1"`, "null", "true"} {
		v, err := graph.ParseValue(text)
		require.NoError(t, err)
		_, ok := v.Float()
		assert.False(t, ok, text)
	}
}

func TestAFloatThatIsNotFiniteIsRefused(t *testing.T) {
	for _, f := range []float64{math.NaN(), math.Inf(1), math.Inf(-1)} {
		item := graph.Item{ID: "x", Props: graph.Props{"f": graph.Float(f)}}
		assert.ErrorIs(t, item.Check(), graph.ErrSyntax, f)
	}
}
