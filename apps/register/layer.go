package register

import (
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const sizeSetting = "registers"

var (
	errExcluded = errors.New("this replica was excluded from the group")
	errLeaving  = errors.New("this replica is shutting down")
)

// An Array is one replica of the registers. Its methods are safe for concurrent
// use, except Spec and Attach, which are for the stack.
type Array struct {
	wanted              int // the size asked for, or zero
	port                *stack.Port
	readRoom, writeRoom *semaphore.Weighted
	queued              atomic.Int64 // the weight of the calls that wait for room

	mu      sync.Mutex
	summary Summary
	status  view.Status // only the stack's goroutine changes it

	// The rest belongs to the stack's goroutine.
	contents              *contents // nil until the process has joined
	congested             bool
	leaving               bool // calls are refused
	holding               bool // a Shutdown waits for the calls that were sent
	sender                *stack.Task
	writeTimes, readTimes *stack.Histogram
	failures              *stack.Counter
	inFlight              int // operations

	taken queue.Queue[*Call]
	route route
	// open has the calls of each access or demand, by its ticket.
	open    map[uint64][]*Call
	tickets uint64
}

// A route is how calls reach the group, which depends on the layers below.
type route interface {
	// screen says why a call's operations of one kind cannot go ahead here.
	screen(c *Call, kind Kind) error
	// write takes a call that writes, and flush sends those on with the calls that only read.
	write(c *Call)
	flush(readers []*Call)
	// idle reports whether it has no call, other than those that are open.
	idle() bool
}

// Config sets up a replica.
type Config struct {
	// Size is the number of registers, at most [MaxSize]. Zero takes the group's, or
	// 1,024 at its founding.
	Size int
}

// New returns the layer.
func New(cfg Config) *Array {
	return &Array{
		wanted: cfg.Size, status: view.Status{Reason: "the replica is starting"},
		readRoom: semaphore.NewWeighted(maxInFlight), writeRoom: semaphore.NewWeighted(maxInFlight),
	}
}

// Spec implements [stack.Declarer].
func (a *Array) Spec() stack.Spec {
	size := stack.Setting{Name: sizeSetting, Value: strconv.Itoa(a.wanted)}
	if a.wanted == 0 {
		size.Value, size.Default = strconv.Itoa(defaultSize), true
	}
	return stack.Spec{Name: "register", Needs: []stack.Guarantee{layers.Replication}, Settings: stack.Settings{size}}
}

// Attach implements [stack.Layer].
func (a *Array) Attach(p *stack.Port) error {
	if a.wanted < 0 || a.wanted > MaxSize {
		return fmt.Errorf("an array has 1 to %d registers, not %d", MaxSize, a.wanted)
	}
	if a.port != nil {
		return errors.New("this array is already in a stack; create another")
	}
	a.port, a.sender = p, p.NewTask(a.send)
	a.writeTimes = p.NewHistogram("write_seconds", "From taking in a call that writes to its answer. A call may hold many commands.")
	a.readTimes = p.NewHistogram("read_seconds", "The same for a call that only reads.")
	a.failures = p.NewCounter("abandoned_calls_total", "Calls that were cut short by a deadline, an exclusion or a shutdown, and have since been let go.")
	p.Bound("operations in flight", 2*maxInFlight, func() int { return a.inFlight })
	if a.open = map[uint64][]*Call{}; p.Has(layers.Cells) {
		a.route = attachCells(a)
	} else {
		a.route = attachUpdates(a)
	}
	stack.OnUp(p, a.onStatus)
	stack.OnUp(p, func(c layers.Congestion) {
		a.congested = c.Full
		a.sender.Schedule()
		stack.Up(p, c)
	})
	stack.OnDown(p, func(stack.Shutdown) {
		a.leaving, a.holding = true, true
		a.sender.Schedule()
	})
	return nil
}

func (a *Array) take(c *Call) {
	c.takenAt = a.port.Now()
	a.inFlight += len(c.ops)
	a.taken.Push(c)
	a.sender.Schedule()
}

func (a *Array) release(c *Call) {
	times := a.readTimes
	if c.room == a.writeRoom {
		times = a.writeTimes
	}
	times.Observe(a.port.Now().Sub(c.takenAt))
	if c.race.Ended() {
		a.failures.Add(1)
	}
	a.inFlight -= len(c.ops)
	c.finish()
	c.room.Release(c.weight())
}

func (a *Array) fail(c *Call, cause error) {
	c.abort(cause)
	a.release(c)
}

// send passes the calls of a turn on together.
func (a *Array) send() {
	var readers []*Call
	mustWait := a.status.State == view.Joining || a.status.State == view.Serving && a.congested
	for a.taken.Len() > 0 && (a.leaving || !mustWait) {
		c := a.taken.Pop()
		if a.leaving {
			a.fail(c, errLeaving)
			continue
		}
		switch reads, writes := a.screen(c); {
		case writes && c.race.Send():
			a.route.write(c)
		case reads && !writes:
			readers = append(readers, c)
		default:
			a.release(c)
		}
	}
	a.route.flush(readers)
	if a.holding && (a.status.State != view.Serving || a.route.idle() && len(a.open) == 0) {
		a.holding = false
		stack.Down(a.port, stack.Shutdown{})
	}
}

// screen fails the operations that cannot go ahead, and says what is left.
func (a *Array) screen(c *Call) (reads, writes bool) {
	var refusals [OpCAS + 1]error
	for kind := range OpCAS + 1 {
		if refusals[kind] = a.route.screen(c, kind); refusals[kind] == nil && kind != OpRead && a.status.State != view.Serving {
			refusals[kind] = refuse(a.status)
		}
	}
	for i, op := range c.ops {
		switch err := a.contents.check(op); {
		case err != nil:
			c.results[i].Err = err
		case refusals[op.Kind] != nil:
			c.results[i].Err = refusals[op.Kind]
		case c.results[i].Err != nil:
		case op.Kind == OpRead:
			reads = true
		default:
			writes = true
		}
	}
	return reads, writes
}

// await files calls under a new ticket, until collect.
func (a *Array) await(calls ...*Call) uint64 {
	a.tickets++
	a.open[a.tickets] = calls
	return a.tickets
}

func (a *Array) collect(ticket uint64) []*Call {
	calls := a.open[ticket]
	delete(a.open, ticket)
	a.sender.Schedule()
	return calls
}

// size gives a process that has found its group an array.
func (a *Array) size(settings stack.Settings) {
	if a.contents != nil {
		return
	}
	if size, err := groupSize(settings); err != nil {
		a.port.Fail(err)
	} else {
		a.contents = newContents(size)
		a.publish()
	}
}

func groupSize(settings stack.Settings) (int, error) {
	size, err := strconv.Atoi(settings.Get(sizeSetting))
	if err != nil || size < 1 || size > MaxSize {
		return 0, errors.New("the group gives no valid number of registers")
	}
	return size, nil
}

func (a *Array) onStatus(s view.Status) {
	a.setStatus(s)
	a.sender.Schedule()
	stack.Up(a.port, s)
}

func (a *Array) setStatus(s view.Status) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.status = s
}

func (a *Array) currentStatus() view.Status {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.status
}

func (a *Array) publish() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.summary = Summary{Size: a.contents.size, Applied: a.contents.applied, Digest: a.contents.digest}
}
