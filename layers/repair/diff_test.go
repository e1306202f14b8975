package repair

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/shard"
)

// copyRecords takes two tables through the steps of a copy, and returns the records that were sent.
func copyRecords(t *testing.T, donor, receiver *trackedTable) (sent []record) {
	t.Helper()
	d := newDiff(donor, shard.Span{Last: math.MaxUint64})
	var incoming incomingCopy
	for !d.isDone() {
		if d.hasRecordsToSend() {
			body := d.fetch(donor)
			sent = append(sent, readRecords(body)...)
			incoming.apply(receiver, stepRecords, body)
			continue
		}
		verdicts, _ := incoming.apply(receiver, stepCompare, d.question())
		require.True(t, d.applyVerdicts(&codec.Reader{Rest: verdicts}))
	}
	return sent
}

func TestACopySendsOnlyWhatIsMissingNewestFirst(t *testing.T) {
	donor, receiver := newTestTable(), newTestTable()
	for i := 1; i <= 1000; i++ {
		records := []record{liveRecord(i, uint64(i))}
		donor.merge(records)
		if i != 17 && i != 800 {
			receiver.merge(records)
		}
	}
	assert.Equal(t, []record{liveRecord(800, 800), liveRecord(17, 17)}, copyRecords(t, donor, receiver))
	assert.Equal(t, donor.census.Digest, receiver.census.Digest)
	assert.Empty(t, copyRecords(t, donor, receiver))
}

func TestRecordsWithOneStampAreCopiedTogether(t *testing.T) {
	donor, receiver := newTestTable(), newTestTable()
	donor.merge([]record{liveRecord(1, 5), liveRecord(2, 5), liveRecord(3, 4)})
	receiver.merge([]record{liveRecord(1, 5), liveRecord(3, 4)})
	assert.ElementsMatch(t, []record{liveRecord(1, 5), liveRecord(2, 5)}, copyRecords(t, donor, receiver))
}

func TestAnAnswerWithoutVerdictsIsMalformed(t *testing.T) {
	donor := newTestTable()
	donor.merge([]record{liveRecord(1, 1)})
	d := newDiff(donor, shard.Span{Last: math.MaxUint64})
	assert.False(t, d.applyVerdicts(&codec.Reader{}))
}
