package console

import (
	"errors"
	"net"
	"sync"
	"time"
)

// A client stalls if it keeps the server waiting for stallTime, and neither finishes a command nor
// moves stallBytes in that time.
const (
	stallTime  = 2 * time.Second
	stallBytes = 256 << 10
)

// errReclaimed ends a read or a write of a client whose buffers are wanted back.
var errReclaimed = errors.New("the client has stalled, and others need its memory")

// An activity is what the server is waiting for a client to do.
type activity int

const (
	working   activity = iota // the server has the next move, so it is not waiting
	idling                    // the client is to send, and loses nothing if its buffers are taken
	sending                   // the client is to send the rest of a command that its buffers hold
	receiving                 // the client is to read its replies
)

// A client is a connection whose reads and writes can be interrupted to get its memory back.
type client struct {
	conn    net.Conn
	stalled func() // told of each interruption that costs the client something
	idle    bool   // the next read counts as idling, and not as sending

	mu          sync.Mutex
	activity    activity
	since       time.Time     // when the activity began
	waited      time.Duration // in earlier activities, since the client last made progress
	moved       int           // bytes read or written since it last made progress
	interrupted bool          // Reclaim has cut the current read or write short
	expired     bool          // the connection is being closed, so its deadlines must stay
}

func (c *client) Read(buf []byte) (int, error) {
	if c.idle {
		c.begin(idling)
	} else {
		c.begin(sending)
	}
	n, err := c.conn.Read(buf)
	return n, c.end(n, err)
}

func (c *client) Write(buf []byte) (int, error) {
	written := 0
	for written < len(buf) {
		c.begin(receiving)
		n, err := c.conn.Write(buf[written:min(len(buf), written+stallBytes)])
		written += n
		err = c.end(n, err)
		if err != nil {
			return written, err
		}
	}
	return written, nil
}

func (c *client) begin(a activity) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.activity = a
	c.since = time.Now()
}

// end records a finished read or write, and returns its error: errReclaimed if Reclaim cut it short.
func (c *client) end(moved int, err error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.activity != idling {
		c.waited += time.Since(c.since)
	}
	c.moved += moved
	if c.moved >= stallBytes || c.interrupted {
		c.waited, c.moved = 0, 0
	}
	wasIdle := c.activity == idling
	c.activity = working
	if !c.interrupted || c.expired {
		return err
	}
	c.interrupted = false
	_ = c.conn.SetDeadline(time.Time{})
	if !isTimeout(err) {
		return err
	}
	if !wasIdle {
		c.stalled()
	}
	return errReclaimed
}

// progressed records that the client has finished a command.
func (c *client) progressed() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.waited, c.moved = 0, 0
}

// Reclaim implements [budget.Holder].
func (c *client) Reclaim(short bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	mayInterrupt := c.activity == idling || c.activity != working && short
	if mayInterrupt && c.waited+time.Since(c.since) >= stallTime {
		c.interrupted = true
		_ = c.conn.SetDeadline(time.Now())
	}
}

// readWithin is a read that gives up after a while, with an error for which isTimeout holds.
func (c *client) readWithin(d time.Duration, buf []byte) (int, error) {
	c.setReadDeadline(time.Now().Add(d))
	defer c.setReadDeadline(time.Time{})
	return c.conn.Read(buf)
}

func (c *client) setReadDeadline(t time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.expired {
		_ = c.conn.SetReadDeadline(t)
	}
}

// expire ends reading now, and writing after a grace.
func (c *client) expire(grace time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.expired = true
	_ = c.conn.SetReadDeadline(time.Now())
	_ = c.conn.SetWriteDeadline(time.Now().Add(grace))
}

func isTimeout(err error) bool {
	var failure net.Error
	return errors.As(err, &failure) && failure.Timeout()
}
