package console

import (
	"context"
	"time"
)

// A request's time runs from its arrival. So once one has run out of time, those that came with
// it must not each wait that long again.
type lateness uint8

const (
	onTime  lateness = iota
	overdue          // a request of this read has run out of time
	// behind is for the next read, if that one left input waiting. It cannot be told how long
	// that has waited, so it gets a moment, in which a server that has recovered answers. That
	// is a guess, so it lasts for half a timeout at most.
	behind
)

// behindShare is by how much the timeout is divided for requests that are behind.
const behindShare = 100

// InTime runs a request that waits for the group. Its context ends, with the cause late, when its
// time is up. That begins afresh after each [Replies.Spill], so that a client that reads slowly
// does not use up the time of the requests that are still to be answered.
func (r *Replies) InTime(ctx context.Context, timeout time.Duration, late error, request func(context.Context)) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	if r.lateness == behind && time.Since(r.lateSince) > timeout/2 {
		r.lateness = onTime
	}
	switch r.timeout = timeout; r.lateness {
	case overdue:
		cancel(late)
	case behind:
		timeout /= behindShare
	case onTime:
	}
	r.deadline = time.AfterFunc(timeout, func() { cancel(late) })
	request(ctx)
	r.deadline.Stop()
	switch r.deadline = nil; {
	case ctx.Err() == nil:
		r.lateness = onTime
	case r.lateness == onTime:
		r.lateness, r.lateSince = overdue, time.Now()
	default:
		r.lateness = overdue
	}
}

// nextRead is told whether the read before it has probably left input waiting.
func (r *Replies) nextRead(backlog bool) {
	if backlog && r.lateness != onTime {
		r.lateness = behind
	} else {
		r.lateness = onTime
	}
}
