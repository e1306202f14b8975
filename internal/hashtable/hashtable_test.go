package hashtable_test

import (
	"bytes"
	"math/rand/v2"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pilha-go/pilha/internal/hashtable"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/internal/tabletest"
)

func TestItIsATable(t *testing.T) {
	for seed := range uint64(4) {
		var table hashtable.Table
		model := tabletest.NewModel(seed)
		for range 30 {
			model.Exercise(&table, 2000)
			assert.NoError(t, model.Compare(&table))
		}
	}
}

func TestSpaceComesBack(t *testing.T) {
	var table hashtable.Table
	r := rand.New(rand.NewPCG(1, 1))
	put := func(i int, h shard.Head) {
		k := shard.KeyOf([]byte(strconv.Itoa(i)))
		table.Put(k, table.Head(k), h, bytes.Repeat([]byte{1}, h.Size))
	}
	const keys, meanSize = 20_000, 1000
	for range 10 {
		for i := range keys {
			put(i, shard.Head{Version: shard.Version{Stamp: 1}, Size: r.IntN(2 * meanSize), Live: true})
		}
		assert.Less(t, table.Size(), keys*meanSize*3/2)
	}
	for i := range keys {
		put(i, shard.Head{})
	}
	assert.Less(t, table.Size(), keys*meanSize/500)
}
