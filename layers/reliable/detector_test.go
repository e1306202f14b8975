package reliable

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/pilha-go/pilha/internal/timeouts"
)

func TestSilenceCountsOnlyWithAFailedProbeAndEnoughTicks(t *testing.T) {
	limits := timeouts.From(0)
	start := time.Unix(0, 0)
	late := start.Add(limits.SuspectAfter)

	d := detector{lastHeard: start, silentTicks: 100}
	assert.False(t, d.suspects(late, &limits), "the peer answers probes")
	d.probeFailed = true
	assert.False(t, d.suspects(late.Add(-time.Millisecond), &limits), "its time is not up")
	assert.True(t, d.suspects(late, &limits))
	d.silentTicks = 1
	assert.False(t, d.suspects(late, &limits), "this process was paused")
}

func TestOnlyAnAcknowledgementClearsAPeerThatCannotBeReached(t *testing.T) {
	limits := timeouts.From(0)
	now := time.Unix(0, 0)
	for _, d := range []detector{{refused: true}, {unackedTicks: limits.Unacknowledged}} {
		d.heard(now)
		assert.True(t, d.suspects(now, &limits))
		d.acknowledged()
		assert.False(t, d.suspects(now, &limits))
	}
}
