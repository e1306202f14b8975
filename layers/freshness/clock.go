package freshness

import (
	"time"

	"github.com/pilha-go/pilha/view"
)

// The layer keeps times as durations since its start, by this replica's clock unless it says
// otherwise. They are above zero, so zero can stand for never.

const (
	pingEvery = time.Second
	// longAgo is before any bound on age, and cannot overflow in a difference.
	longAgo = -time.Duration(1 << 62)
)

// A masterClock relates one master's times to this replica's.
type masterClock struct {
	master   view.ID
	pingedAt time.Duration
	known    bool // a pong has come, so offset is valid
	// What the master did at its time m happened no earlier than m + offset here.
	offset time.Duration
}

func (c *masterClock) pingDue(now time.Duration) bool {
	return c.pingedAt == 0 || now-c.pingedAt >= pingEvery
}

// calibrate takes a pong. The master read its clock after the ping was sent, so the offset errs on
// the side of making updates older.
func (c *masterClock) calibrate(pingedAt, masterTime time.Duration) {
	c.offset = pingedAt - masterTime
	c.known = true
}

// localTime returns the earliest time here at which a master can have made a timestamp.
func (c *masterClock) localTime(master view.ID, stamp, now time.Duration) time.Duration {
	if !c.known || master != c.master {
		return longAgo
	}
	return min(stamp+c.offset, now)
}
