package optimistic

import (
	"testing"
	"unique"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
)

// receive merges a peer's cell under the additive resolver, and reports whether there is a conflict.
func receive(c, from *cell) bool {
	c.merge(&codec.Reader{Rest: from.encode(nil)})
	_, found := c.resolve(0, Named("additive").Resolve)
	return found
}

func TestConcurrentWritesConflictUntilAnotherSupersedesThem(t *testing.T) {
	siteA, siteB := unique.Make(site{name: "a"}), unique.Make(site{name: "b"})
	var a, b cell
	a.write(siteA, 1, layers.Number(2))
	assert.False(t, receive(&b, &a))

	a.write(siteA, 2, layers.Number(4))
	b.write(siteB, 3, layers.Number(6))
	assert.True(t, receive(&a, &b))
	assert.True(t, receive(&b, &a))
	assert.Equal(t, layers.Number(8), a.value)
	assert.Equal(t, a, b)

	b.write(siteB, 4, layers.Number(1))
	assert.False(t, receive(&a, &b))
	assert.Equal(t, layers.Number(1), a.value)
}

func TestAFullCellTakesWritesOnlyFromItsSites(t *testing.T) {
	process := func(n uint64) unique.Handle[site] { return unique.Make(site{name: "a", process: n}) }
	var c cell
	for n := range uint64(MaxSites) {
		require.True(t, c.write(process(n), 1, "x"))
	}
	assert.False(t, c.write(process(MaxSites), 2, "y"))
	assert.Equal(t, "x", c.value)
	assert.True(t, c.write(process(0), 2, "y"))
}
