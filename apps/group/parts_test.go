package group

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestBroadcastsThatWaitTogetherTravelAsOnePack(t *testing.T) {
	out := outbox{incarnation: &incarnation{}}
	assert.True(t, out.addToPack([]byte("one")))
	assert.False(t, out.addToPack([]byte("two")), "the stack has been told already")
	batch := out.takeBroadcasts(nil)
	require.Len(t, batch, 1)
	assert.Zero(t, out.cost)

	var in inbox
	in.push(&item{kind: kindPack, data: batch[0].data})
	for _, want := range []string{"one", "two"} {
		data, _ := in.takeBroadcast(in.items.At(0))
		assert.Equal(t, want, string(data))
	}
	assert.Zero(t, in.items.Len())
	assert.Zero(t, in.cost)
}

func TestLeavingWithABroadcastUnderWayIsReported(t *testing.T) {
	out := outbox{incarnation: &incarnation{}}
	out.addToPack(nil)
	out.endIncarnation(errExcluded, false)
	require.NoError(t, out.givenUp)

	out.addToPack(nil)
	out.endIncarnation(errExcluded, true)
	require.ErrorIs(t, out.givenUp, ErrUnknown)
}

func TestTheWatchdogWarnsOnceOfAStuckProgram(t *testing.T) {
	w := watchdog{period: time.Second}
	progressing, _ := w.tick(1, false)
	assert.True(t, progressing)

	var warnings []bool
	for range 4 {
		progressing, warn := w.tick(1, false)
		assert.False(t, progressing)
		warnings = append(warnings, warn)
	}
	assert.Equal(t, []bool{false, false, true, false}, warnings)

	progressing, _ = w.tick(1, true)
	assert.True(t, progressing, "a snapshot counts as progress")
}
