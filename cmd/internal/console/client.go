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
	working activity = iota // nothing: the server has the next move
	idling                  // send, though nothing is lost if its buffers are taken
	sending                 // send the rest of what its buffers hold
	receiving
)

// A client is a connection whose reads and writes can be interrupted to get its memory back.
type client struct {
	conn    net.Conn
	stalled func() // told of each interruption that costs the client something
	idle    bool   // the next read is one of idling

	mu          sync.Mutex
	activity    activity
	since       time.Time     // when that began
	waited      time.Duration // before that, since the last progress
	moved       int           // bytes, likewise
	interrupted bool
	expired     bool // its deadlines are final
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
		if err := c.end(n, err); err != nil {
			return written, err
		}
	}
	return written, nil
}

func (c *client) begin(a activity) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.activity, c.since = a, time.Now()
}

// end returns the error of a read or a write.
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
