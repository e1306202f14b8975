package mesh

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/layers"
)

func TestAHeadIsReadUnlessItIsTooNewOrDamaged(t *testing.T) {
	stored := head{Group: 7, Members: []entry{testEntry("a", 3)}, Unconfirmed: true}
	record := encodeHead(stored, latestFormat)
	read, format, err := decodeHead(record, "dir")
	require.NoError(t, err)
	assert.Equal(t, stored, read)
	assert.Equal(t, latestFormat, format)

	_, _, err = decodeHead(encodeHead(stored, latestFormat+1), "dir")
	assert.ErrorContains(t, err, "dir has format")

	record.Value = record.Value[:len(record.Value)/2]
	_, _, err = decodeHead(record, "dir")
	var damaged *layers.DamagedError
	assert.ErrorAs(t, err, &damaged)
}
