package register

import "github.com/pilha-go/pilha/stack"

// A tracker accounts for the calls that the stack has taken and not yet released. It belongs to the
// stack's goroutine.
type tracker struct {
	port   *stack.Port
	sender *stack.Task // runs Array.send, which may be waiting for calls to end

	inFlight   int                // counts operations
	byTicket   map[uint64][]*Call // the calls of each Access or Demand that is under way
	lastTicket uint64

	writeTimes, readTimes *stack.Histogram
	abandoned             *stack.Counter
}

func (t *tracker) attach(p *stack.Port, sender *stack.Task) {
	t.port = p
	t.sender = sender
	t.byTicket = map[uint64][]*Call{}
	t.writeTimes = p.NewHistogram("write_seconds",
		"From taking in a call that writes to its answer. A call may hold many commands.")
	t.readTimes = p.NewHistogram("read_seconds", "The same for a call that only reads.")
	t.abandoned = p.NewCounter("abandoned_calls_total",
		"Calls that were cut short by a deadline, an exclusion or a shutdown, and have since been let go.")
	p.Bound("operations in flight", 2*maxInFlight, func() int { return t.inFlight })
}

func (t *tracker) begin(c *Call) {
	c.takenAt = t.port.Now()
	t.inFlight += len(c.ops)
}

// release ends a call with its results, unless it has ended, and gives its room back.
func (t *tracker) release(c *Call) {
	times := t.readTimes
	if c.writes {
		times = t.writeTimes
	}
	times.Observe(t.port.Now().Sub(c.takenAt))
	if c.race.Ended() {
		t.abandoned.Add(1)
	}
	t.inFlight -= len(c.ops)
	c.finish()
	c.room.Release(c.weight())
}

// fail is release for a call that will get no results.
func (t *tracker) fail(c *Call, cause error) {
	c.abort(cause)
	t.release(c)
}

// issueTicket keeps calls under a new ticket, until redeem.
func (t *tracker) issueTicket(calls ...*Call) uint64 {
	t.lastTicket++
	t.byTicket[t.lastTicket] = calls
	return t.lastTicket
}

// redeem returns the calls of a ticket that has been answered.
func (t *tracker) redeem(ticket uint64) []*Call {
	calls := t.byTicket[ticket]
	delete(t.byTicket, ticket)
	t.sender.Schedule()
	return calls
}
