package raft

import (
	"fmt"

	"github.com/pilha-go/pilha/internal/timeouts"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// An environment is what every part of the layer has at hand: the port, the time, and who the
// process is. It holds no state of the protocol.
type environment struct {
	clock
	port    *stack.Port
	options Config
	self    process
	tasks   tasks
	metrics metrics
}

// never is a tick that is long past.
const never = -1 << 30

// A clock counts the layer's ticks. All times and timeouts of type int are in ticks.
type clock struct {
	now      int
	timeouts timeouts.Timeouts
}

// since returns how many ticks have passed since an earlier one.
func (c *clock) since(tick int) int { return c.now - tick }

// A process is one run of a server, from its start until it stops.
type process struct {
	id             uint64         // drawn at each start
	profile        stack.Settings // which all in a group must share
	supportedLevel int            // the highest feature level

	// A process takes up a group in memory first. See [store.isProvisional].
	server serverID
	group  view.GroupID // zero while it has none
	// switchingGroup is true while the process stores that it belongs to a new group.
	switchingGroup bool

	member       view.Member // the current incarnation
	admitted     bool        // this incarnation is in the view
	everAdmitted bool        // this incarnation, or an earlier one of the process, has been

	leaving  bool // it has been asked to shut down
	departed bool // it has finished leaving, and takes no further part
}

// tasks are the layer's deferred work. A handler records what it learns and schedules a task, which
// runs once when the waiting events have been handled. That is how work is batched under load.
type tasks struct {
	review  *stack.Task // runs layer.review
	submit  *stack.Task // runs replica.submit
	drive   *stack.Task // runs node.drive
	deliver *stack.Task // runs replica.deliver
}

// randomID returns a number that is valid as the ID of a server, an incarnation or a group.
func (e *environment) randomID() uint64 { return max(e.port.Rand().Uint64()>>1, 1) }

// hasListened reports whether the process has run for long enough to have heard from every
// server that is there.
func (e *environment) hasListened() bool { return e.now >= e.timeouts.Listen(e.self.member.Addr) }

// refuse stops the process, because it cannot be part of the group that it has met.
func (e *environment) refuse(format string, args ...any) {
	e.port.Fail(&view.RefusedError{Reason: fmt.Sprintf(format, args...)})
}

// countTowards returns a count of ticks that has risen by one if a condition holds, up to limit, and
// has otherwise fallen by one. Such a count stays high while the condition holds most of the time.
func countTowards(limit, count int, holds bool) int {
	if holds {
		return min(count+1, limit)
	}
	return max(count-1, 0)
}
