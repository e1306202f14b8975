package timestamp

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestASlowClockStampsAboveWhatItHasSeen(t *testing.T) {
	var c clock
	assert.EqualValues(t, 100, c.next(time.Unix(0, 100)))
	c.observe(500, false)
	assert.EqualValues(t, 501, c.next(time.Unix(0, 101)))
	assert.EqualValues(t, 900, c.next(time.Unix(0, 900)))
}

func TestOnlyABatchCallsForAHeartbeat(t *testing.T) {
	var c clock
	c.observe(10, false)
	assert.False(t, c.owesHeartbeat())
	c.observe(20, false)
	c.observeBatch(20)
	assert.True(t, c.owesHeartbeat())
	c.next(time.Unix(0, 0))
	assert.False(t, c.owesHeartbeat())
}
