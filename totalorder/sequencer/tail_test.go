package sequencer

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/batch"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// fill adds a batch of 1 MiB at each position from first to before end.
func fill(t *testing.T, tl *tail, first, end uint64) {
	var outbox batch.Outbox
	require.NoError(t, outbox.Add(new(stack.NewMessage(make([]byte, 1<<20)))))
	b := *outbox.Submit()
	for position := first; position < end; position++ {
		tl.add(&batch.Placed{Batch: b, Position: position})
	}
}

var (
	withB    = view.View{Members: []view.Member{{ID: 1, Name: "a"}, {ID: 2, Name: "b"}}}
	withoutB = view.View{Members: withB.Members[:1]}
)

func TestTheTailIsKeptForAnAbsenteeUntilItIsBack(t *testing.T) {
	var tl tail
	tl.followView(withB, withoutB)
	fill(t, &tl, 0, 40)
	_, found := tl.find(0)
	assert.True(t, found)

	tl.followView(withoutB, withB)
	_, found = tl.find(0)
	assert.False(t, found)
	assert.LessOrEqual(t, tl.cost, shortTail)
}

func TestTheTailGivesUpOnAnAbsenteeThatHasMissedTooMuch(t *testing.T) {
	var tl tail
	tl.followView(withB, withoutB)
	fill(t, &tl, 0, 70)
	assert.Empty(t, tl.absent)
	assert.LessOrEqual(t, tl.cost, shortTail)
}

func TestALargeBatchIsAPieceByItself(t *testing.T) {
	var tl tail
	fill(t, &tl, 0, 2)
	piece, last := tl.piece(0)
	assert.Greater(t, len(piece), 1<<20)
	assert.False(t, last)
	_, last = tl.piece(1)
	assert.True(t, last)
}
