package register

import (
	"errors"
	"fmt"
	"strconv"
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
	local               localState

	// The rest belongs to the stack's goroutine.
	sender       *stack.Task        // runs send
	unsent       queue.Queue[*Call] // the calls that wait for send
	calls        tracker
	route        route
	congested    bool
	leaving      bool // new calls are refused
	shutdownHeld bool // a Shutdown waits for the calls that were sent
}

// A route is how calls reach the group, which depends on the layers below.
type route interface {
	// refusal says why a call's operations of one kind cannot take this route, or returns nil.
	refusal(c *Call, kind Kind) error
	// write takes a call that writes. The route may keep it until the next flush.
	write(c *Call)
	// flush sends on the calls given to write, and then the given calls, which only read.
	flush(readers []*Call)
	// idle reports whether the route has no call under way, other than those that have a ticket.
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
		wanted:    cfg.Size,
		readRoom:  semaphore.NewWeighted(maxInFlight),
		writeRoom: semaphore.NewWeighted(maxInFlight),
		local:     localState{status: view.Status{Reason: "the replica is starting"}},
	}
}

// Spec implements [stack.Declarer].
func (a *Array) Spec() stack.Spec {
	size := stack.Setting{Name: sizeSetting, Value: strconv.Itoa(a.wanted)}
	if a.wanted == 0 {
		size.Value = strconv.Itoa(defaultSize)
		size.Default = true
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
	a.port = p
	a.sender = p.NewTask(a.send)
	a.calls.attach(p, a.sender)
	if p.Has(layers.Cells) {
		a.route = newCellRoute(p, &a.local, &a.calls)
	} else {
		a.route = newUpdateRoute(p, &a.local, &a.calls, a.sender)
	}
	stack.OnUp(p, a.onStatus)
	stack.OnUp(p, a.onCongestion)
	stack.OnDown(p, a.onShutdown)
	return nil
}

func (a *Array) onStatus(s view.Status) {
	a.local.setStatus(s)
	a.sender.Schedule()
	stack.Up(a.port, s)
}

func (a *Array) onCongestion(c layers.Congestion) {
	a.congested = c.Full
	a.sender.Schedule()
	stack.Up(a.port, c)
}

func (a *Array) onShutdown(stack.Shutdown) {
	a.leaving = true
	a.shutdownHeld = true
	a.sender.Schedule()
}

// take is where a call arrives on the stack's goroutine.
func (a *Array) take(c *Call) {
	a.calls.begin(c)
	a.unsent.Push(c)
	a.sender.Schedule()
}

// send passes the calls of a turn on together.
func (a *Array) send() {
	for a.leaving && a.unsent.Len() > 0 {
		a.calls.fail(a.unsent.Pop(), errLeaving)
	}
	var readers []*Call
	for a.unsent.Len() > 0 && !a.callsMustWait() {
		c := a.unsent.Pop()
		reads, writes := a.validate(c)
		switch {
		case writes:
			a.sendWrites(c)
		case reads:
			readers = append(readers, c)
		default: // every operation has failed
			a.calls.release(c)
		}
	}
	a.route.flush(readers)
	if a.shutdownHeld && a.mayShutDown() {
		a.shutdownHeld = false
		stack.Down(a.port, stack.Shutdown{})
	}
}

func (a *Array) callsMustWait() bool {
	if a.local.serving() {
		return a.congested
	}
	return a.local.status.State == view.Joining
}

// sendWrites hands a call to the route, unless its caller has given up.
func (a *Array) sendWrites(c *Call) {
	wanted := c.race.Send()
	if !wanted {
		a.calls.release(c)
		return
	}
	a.route.write(c)
}

// mayShutDown reports whether every call has been answered, or the replica cannot answer them.
func (a *Array) mayShutDown() bool {
	allAnswered := a.route.idle() && len(a.calls.byTicket) == 0
	return allAnswered || !a.local.serving()
}

// validate fails the operations of a call that cannot go ahead. It reports whether any reads are
// left, and whether any writes are.
func (a *Array) validate(c *Call) (reads, writes bool) {
	var refusals [OpCAS + 1]error
	for kind := range OpCAS + 1 {
		refusals[kind] = a.refusal(c, kind)
	}
	for i, op := range c.ops {
		err := a.local.contents.check(op)
		if err == nil {
			err = refusals[op.Kind]
		}
		if err != nil {
			c.results[i].Err = err
		}
		if c.results[i].Err != nil {
			continue
		}
		if op.Kind == OpRead {
			reads = true
		} else {
			writes = true
		}
	}
	return reads, writes
}

// refusal says why a call's operations of one kind cannot go ahead here, or returns nil.
func (a *Array) refusal(c *Call, kind Kind) error {
	if err := a.route.refusal(c, kind); err != nil {
		return err
	}
	if kind != OpRead && !a.local.serving() {
		return refuse(a.local.status)
	}
	return nil
}
