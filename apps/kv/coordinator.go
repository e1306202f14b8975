package kv

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// retryAfter is how long a call waits that was refused, or that has a key without a master.
const retryAfter = 25 * time.Millisecond

var (
	errChanging = fmt.Errorf("%w: the key's master is changing; try again", ErrUnavailable)
	errClosing  = fmt.Errorf("%w: the server is shutting down; try another", ErrUnavailable)
	errLostRead = fmt.Errorf("%w: the key's master was lost; try again", ErrUnavailable)
	errLost     = fmt.Errorf("%w: the key's master was lost, so it may or may not take effect", ErrUnknown)
)

// A coordinator carries out the calls that are made on this server.
//
// A call goes in rounds. A round sends the pending tasks to their masters, in one request for each
// master. It ends when every master has answered or is lost. As rounds do not overlap, the
// operations on one key keep their order.
type coordinator struct {
	port   *stack.Port
	place  *shard.Map
	master *master // this server's
	room   *semaphore.Weighted
	clock  layers.Clock
	origin uint32 // of the versions that it stamps

	calls         int // that have begun and not ended
	lastTicket    uint64
	forwarded     map[uint64]*request // the requests that other servers have, by ticket
	receivedBytes map[view.ID]uint64  // of the values that each master has sent
	parked        []*Call             // those that are waiting for retryTimer
	retryTimer    *stack.Timer

	closing bool // the stack has been asked to shut down
	closed  bool // the shutdown has been passed on

	opsTotal, forwardedTotal *stack.Counter
	latency                  *stack.Histogram
}

func newCoordinator(p *stack.Port, place *shard.Map, local *master, room *semaphore.Weighted) *coordinator {
	co := &coordinator{
		port:          p,
		place:         place,
		master:        local,
		room:          room,
		forwarded:     map[uint64]*request{},
		receivedBytes: map[view.ID]uint64{},
	}
	co.retryTimer = p.NewTimer(co.retryParked)
	co.opsTotal = p.NewCounter("operations_total", "Operations that this server has been given by its own clients.")
	co.forwardedTotal = p.NewCounter("operations_forwarded_total", "Those that it has passed to another server.")
	co.latency = p.NewHistogram("call_seconds", "How long a call takes.")
	p.Bound("calls", maxInFlight/callWeight, func() int { return co.calls })
	return co
}

func (co *coordinator) begin(c *Call) {
	co.calls++
	co.opsTotal.Add(uint64(len(c.tasks)))
	c.began = co.port.Now()
	co.beginRound(c)
}

func (co *coordinator) beginRound(c *Call) {
	switch {
	case c.race.Ended():
		co.end(c)
	case co.closed || (co.closing && c.race.Waiting()):
		// While the server is closing, only the calls that it has already sent may go on.
		for i := range c.tasks {
			c.failTaskIfPending(i, errClosing)
		}
		co.end(c)
	case co.place.Parts == nil:
		co.park(c)
	default:
		co.sendRound(c)
	}
}

func (co *coordinator) sendRound(c *Call) {
	requests := co.makeRequests(c)
	if len(requests) == 0 {
		co.endRound(c)
		return
	}
	stillWanted := c.race.Send()
	if !stillWanted {
		co.endRound(c)
		return
	}
	c.unanswered = len(requests)
	for _, r := range requests {
		if r.master == co.place.Self.ID {
			co.master.executeLocal(r, co.origin)
		} else {
			co.forward(r)
		}
	}
}

// makeRequests stamps the pending tasks of a call, and groups them by master. A task whose key has
// no master is left for a later round.
func (co *coordinator) makeRequests(c *Call) []*request {
	var requests []*request
	var current *request // that of the previous task, which often has the same master
	firstStamp := co.clock.Take(len(c.tasks))
	for i := range c.tasks {
		t := &c.tasks[i]
		if t.status != pending {
			continue
		}
		master := co.place.Of(t.key.Hash).Master
		if master == 0 {
			c.mustWait = true
			continue
		}
		if !t.resent {
			t.stamp = firstStamp + uint64(i)
		}
		if current == nil || current.master != master {
			current = requestFor(requests, master)
		}
		if current == nil {
			likelyTasks := len(c.tasks) / (len(co.place.Others) + 1)
			current = &request{call: c, master: master, indexes: make([]int32, 0, likelyTasks)}
			requests = append(requests, current)
		}
		current.indexes = append(current.indexes, int32(i))
	}
	return requests
}

func (co *coordinator) forward(r *request) {
	co.lastTicket++
	co.forwarded[co.lastTicket] = r
	co.forwardedTotal.Add(uint64(len(r.indexes)))
	msg := encodeRequest(r, co.lastTicket, co.receivedBytes[r.master], co.origin)
	stack.Down(co.port, layers.Send{To: r.master, Msg: msg})
}

func (co *coordinator) onReply(from view.ID, ticket uint64, body []byte) {
	r := co.forwarded[ticket]
	if r == nil || r.master != from {
		return
	}
	delete(co.forwarded, ticket)
	refused, valueBytes := decodeReply(body, r)
	co.receivedBytes[from] += uint64(valueBytes)
	co.onAnswered(r, refused)
}

// rerouteFromLostMasters takes back the requests of the masters that are out of reach.
func (co *coordinator) rerouteFromLostMasters() {
	maps.DeleteFunc(co.receivedBytes, func(id view.ID, _ uint64) bool { return !co.place.Has(id) })
	for _, ticket := range slices.Sorted(maps.Keys(co.forwarded)) {
		r := co.forwarded[ticket]
		if co.place.Has(r.master) {
			continue
		}
		delete(co.forwarded, ticket)
		co.port.Log().Debug("a master was lost with a request", "event", logevent.KVMasterLost)
		r.noteMasterLost()
		co.onAnswered(r, false)
	}
}

// onAnswered acts on what a master has made of a request.
func (co *coordinator) onAnswered(r *request, refused bool) {
	if refused {
		r.noteRefused()
	} else {
		r.noteAnswered()
	}
	r.call.unanswered--
	if r.call.unanswered == 0 {
		co.endRound(r.call)
	}
}

func (co *coordinator) endRound(c *Call) {
	switch {
	case c.race.Ended() || !c.hasPendingTasks():
		co.end(c)
	case c.mustWait:
		co.park(c)
	default:
		co.beginRound(c)
	}
}

// park makes a call wait, for retryAfter at most, before its next round.
func (co *coordinator) park(c *Call) {
	c.mustWait = false
	co.parked = append(co.parked, c)
	if len(co.parked) == 1 {
		co.retryTimer.After(retryAfter)
	}
	co.closeIfIdle()
}

func (co *coordinator) retryParked() {
	parked := co.parked
	co.parked = nil
	for _, c := range parked {
		co.beginRound(c)
	}
}

func (co *coordinator) end(c *Call) {
	co.calls--
	co.room.Release(c.weight)
	co.latency.Observe(co.port.Now().Sub(c.began))
	c.finish()
	co.closeIfIdle()
}

func (co *coordinator) onShutdown(stack.Shutdown) {
	co.closing = true
	co.closeIfIdle()
}

// closeIfIdle passes a shutdown on once no call is waiting for a master. The parked calls then fail.
func (co *coordinator) closeIfIdle() {
	if co.closing && !co.closed && co.calls == len(co.parked) {
		co.closed = true
		co.retryParked()
		stack.Down(co.port, stack.Shutdown{})
	}
}
