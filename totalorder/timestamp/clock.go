package timestamp

import "time"

// A clock makes this member's timestamps within one view. It is a hybrid logical clock: it follows
// the wall clock, but stays above every timestamp that it has seen. So a slow wall clock does not
// make a member's messages late.
type clock struct {
	highest      uint64 // the highest timestamp made or seen
	highestBatch uint64 // the highest timestamp seen on a batch
	lastSent     uint64 // the timestamp of this member's last cast
	inFlight     int    // how many of this member's casts have not come back to it
}

// next returns the timestamp for a cast that is about to be sent.
func (c *clock) next(now time.Time) uint64 {
	wall := uint64(max(now.UnixNano(), 0))
	c.highest = max(wall, c.highest+1)
	c.lastSent = c.highest
	c.inFlight++
	return c.highest
}

// observe takes the timestamp of a cast that has arrived, which may be this member's own.
func (c *clock) observe(stamp uint64, own bool) {
	c.highest = max(c.highest, stamp)
	if own {
		c.inFlight--
	}
}

// observeBatch notes that the cast with that timestamp was a batch, which needs an answer.
func (c *clock) observeBatch(stamp uint64) { c.highestBatch = max(c.highestBatch, stamp) }

// owesHeartbeat reports whether some batch cannot become stable until this member casts again.
func (c *clock) owesHeartbeat() bool { return c.highestBatch > c.lastSent }
