package console

import (
	"context"
	"time"
)

// A requestClock gives each request of one connection its deadline.
//
// A request's time runs from its arrival. So once one request has run out of time, those that arrived
// with it must not each wait that long again.
type requestClock struct {
	timer     *time.Timer // nil unless a request is running
	timeout   time.Duration
	lateness  lateness
	lateSince time.Time // when lateness last left onTime
}

// A lateness says how much of their time the requests that are being read have left.
type lateness uint8

const (
	// onTime requests get the whole timeout.
	onTime lateness = iota
	// overdue requests came in the same read as one that has run out of time. They get no time.
	overdue
	// behind requests come from the next read, after one that left input waiting. Nobody knows how long
	// they have waited, so they get a moment, in which a server that has recovered answers. That is a
	// guess, so this state lasts for half a timeout at most.
	behind
)

// behindShare is by how much the timeout is divided for requests that are behind.
const behindShare = 100

// WithTimeout runs a request that waits for the group. The request's context ends, with the given cause,
// when its time is up. The time begins afresh after each [Replies.Spill], so that a client that reads
// slowly does not use up the time of the requests that are still to be answered.
func (r *Replies) WithTimeout(ctx context.Context, timeout time.Duration, cause error, request func(context.Context)) {
	r.clock.run(ctx, timeout, cause, request)
}

func (c *requestClock) run(ctx context.Context, timeout time.Duration, cause error, request func(context.Context)) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	c.timeout = timeout
	if c.lateness == behind && time.Since(c.lateSince) > timeout/2 {
		c.lateness = onTime
	}
	if c.lateness == overdue {
		cancel(cause)
	}
	if c.lateness == behind {
		timeout /= behindShare
	}

	c.timer = time.AfterFunc(timeout, func() { cancel(cause) })
	request(ctx)
	c.timer.Stop()
	c.timer = nil

	if ctx.Err() == nil {
		c.lateness = onTime
		return
	}
	if c.lateness == onTime {
		c.lateSince = time.Now()
	}
	c.lateness = overdue
}

// pauseFor runs send, which waits for the client, and then gives a running request its time afresh.
func (c *requestClock) pauseFor(send func()) {
	if c.timer == nil {
		send()
		return
	}
	wasRunning := c.timer.Stop()
	send()
	if wasRunning {
		c.timer.Reset(c.timeout)
	}
}

// nextRead is called before each read. It is told whether the last one has probably left input waiting.
func (c *requestClock) nextRead(backlog bool) {
	if backlog && c.lateness != onTime {
		c.lateness = behind
	} else {
		c.lateness = onTime
	}
}
