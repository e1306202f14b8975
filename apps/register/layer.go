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
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

const (
	sizeSetting = "registers"
	// updateSize is where an update is closed. One call may pass it.
	updateSize = 48 << 10
)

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
	restoring             *restorer
	congested             bool
	leaving               bool // calls are refused
	holding               bool // a Shutdown waits for the calls that were sent
	sender                *stack.Task
	scratch               []byte
	writeTimes, readTimes *stack.Histogram
	failures              *stack.Counter
	inFlight              int // operations

	taken     queue.Queue[*Call]
	unapplied queue.Queue[[]*Call] // the calls of each update that was sent
	applied   queue.Queue[[]*Call] // and of each that waits to be confirmed
	reading   queue.Queue[[]*Call] // and of each query
	answered  uint64               // the ticket before the first of reading
}

// New returns a replica with size registers. With size 0 it takes its group's
// size, or DefaultSize if it founds the group.
func New(size int) *Array {
	return &Array{
		wanted: size, status: view.Status{Reason: "the replica is starting"},
		readRoom: semaphore.NewWeighted(maxInFlight), writeRoom: semaphore.NewWeighted(maxInFlight),
	}
}

// Spec implements [stack.Declarer].
func (a *Array) Spec() stack.Spec {
	size := stack.Setting{Name: sizeSetting, Value: strconv.Itoa(a.wanted)}
	if a.wanted == 0 {
		size.Value, size.Default = strconv.Itoa(DefaultSize), true
	}
	return stack.Spec{Name: "register", Needs: []stack.Guarantee{layers.Propagation}, Settings: []stack.Setting{size}}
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
	stack.OnUp(p, a.onApply)
	stack.OnUp(p, a.onConfirm)
	stack.OnUp(p, a.onReadable)
	stack.OnUp(p, a.onInstalled)
	stack.OnUp(p, a.onStatus)
	stack.OnUp(p, a.onExcluded)
	stack.OnUp(p, a.onRestore)
	stack.OnUp(p, func(c layers.Congestion) {
		a.congested = c.Full
		a.sender.Schedule()
		stack.Up(p, c)
	})
	stack.OnDown(p, func(s totalorder.Snapshot) {
		s.State, s.Size = a.contents.snapshot(), a.contents.snapshotSize()
		stack.Down(p, s)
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
	if c.state.Load() == ended {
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

// send packs the calls of a turn into updates and one query.
func (a *Array) send() {
	var writers, readers []*Call
	flush := func() {
		if len(writers) > 0 {
			a.unapplied.Push(writers)
			stack.Down(a.port, layers.Update{Msg: stack.NewMessage(append([]byte(nil), a.scratch...))})
			writers, a.scratch = nil, a.scratch[:0]
		}
	}
	mustWait := a.status.State == view.Joining || a.status.State == view.Serving && a.congested
	for a.taken.Len() > 0 && (a.leaving || !mustWait) {
		c := a.taken.Pop()
		if a.leaving {
			a.fail(c, errLeaving)
			continue
		}
		switch reads, writes := a.screen(c); {
		case writes && c.state.CompareAndSwap(waiting, sent):
			writers, a.scratch = append(writers, c), appendWrites(a.scratch, c)
			if len(a.scratch) >= updateSize {
				flush()
			}
		case reads && !writes:
			readers = append(readers, c)
		default:
			a.release(c)
		}
	}
	flush()
	if len(readers) > 0 {
		a.reading.Push(readers)
		stack.Down(a.port, layers.Query{Ticket: a.answered + uint64(a.reading.Len())})
	}
	if a.holding && (a.status.State != view.Serving || a.unapplied.Len()+a.applied.Len()+a.reading.Len() == 0) {
		a.holding = false
		stack.Down(a.port, stack.Shutdown{})
	}
}

// screen fails the operations that cannot go ahead, and says what is left.
func (a *Array) screen(c *Call) (reads, writes bool) {
	var refusal error
	for i, op := range c.ops {
		switch err := a.contents.check(op); {
		case err != nil:
			c.results[i].Err = err
		case c.results[i].Err != nil:
		case op.Kind == OpRead:
			reads = true
		case a.status.State == view.Serving:
			writes = true
		default:
			if refusal == nil {
				refusal = refuse(a.status)
			}
			c.results[i].Err = refusal
		}
	}
	return reads, writes
}

// run carries out those operations of a call that have not failed.
func (a *Array) run(c *Call) {
	for i, op := range c.ops {
		if c.results[i].Err == nil {
			c.results[i] = a.contents.do(op)
		}
	}
}

func (a *Array) onApply(e layers.Apply) {
	if e.Own && a.unapplied.Len() == 0 {
		a.port.Fail(errors.New("an update came back that this replica never sent"))
	} else if e.Own {
		// The calls hold the same writes as the message, with their reads between.
		calls := a.unapplied.Pop()
		for _, c := range calls {
			a.run(c)
		}
		a.applied.Push(calls)
	} else if err := a.contents.applyWrites(e.Msg.Bytes()); err != nil {
		a.port.Fail(err)
	}
	a.publish()
}

func (a *Array) onConfirm(e layers.Confirm) {
	for range e.Count {
		for _, c := range a.applied.Pop() {
			a.release(c)
		}
	}
	a.sender.Schedule()
}

func (a *Array) onReadable(e layers.Readable) {
	var refusal error
	if e.Refused {
		refusal = refuse(a.status)
	}
	for ; a.answered < e.Ticket; a.answered++ {
		for _, c := range a.reading.Pop() {
			for i := range c.results {
				if c.results[i].Err == nil {
					c.results[i].Err = refusal
				}
			}
			a.run(c)
			a.release(c)
		}
	}
	a.sender.Schedule()
}

func (a *Array) onInstalled(e view.Installed) {
	if a.contents == nil {
		size, err := groupSize(e.View)
		if err != nil {
			a.port.Fail(err)
			return
		}
		a.contents = newContents(size)
		a.publish()
	}
	stack.Up(a.port, e)
}

func groupSize(v view.View) (int, error) {
	for _, s := range v.Settings {
		if size, err := strconv.Atoi(s.Value); s.Name == sizeSetting && err == nil && size >= 1 && size <= MaxSize {
			return size, nil
		}
	}
	return 0, errors.New("the group's view gives no valid number of registers")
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

func (a *Array) onExcluded(e view.Excluded) {
	a.restoring = nil
	a.setStatus(view.Status{Reason: errExcluded.Error()})
	for _, q := range []*queue.Queue[[]*Call]{&a.applied, &a.unapplied} {
		for q.Len() > 0 {
			for _, c := range q.Pop() {
				a.fail(c, errExcluded)
			}
		}
	}
	a.sender.Schedule()
	stack.Up(a.port, e)
}

func (a *Array) onRestore(e totalorder.Restore) {
	if e.First {
		a.restoring = &restorer{contents: newContents(a.contents.size)}
	}
	if err := a.restoring.write(e.Data, e.Last); err != nil {
		a.port.Fail(fmt.Errorf("the donor's snapshot: %w", err))
		return
	}
	if e.Last {
		a.contents, a.restoring = a.restoring.contents, nil
		a.publish()
	}
}

func (a *Array) publish() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.summary = Summary{Size: a.contents.size, Applied: a.contents.applied, Digest: a.contents.digest}
}
