package group

import (
	"errors"
	"math"
	"time"

	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const (
	// The senders are held back once more than holdAt bytes wait for the program, and until the
	// inbox is down to releaseAt.
	holdAt    = 8 << 20
	releaseAt = holdAt / 2
	// renewEvery is the longest time between two renewals of a hold. A renewal tells the group that
	// a slow program is making progress, so that it is not excluded.
	renewEvery = time.Second
	// warnAfter is how long a program may take nothing in before the log says so.
	warnAfter = 3 * time.Second
	// maxStep is for how long a snapshot or a restore counts as progress.
	maxStep = time.Minute
)

// pacing is the state of the task that fills the inbox, and holds the senders back while that is
// full. It belongs to the stack's goroutine.
type pacing struct {
	task       *stack.Task
	needsState bool           // this is a Replica, which takes messages in even as a joiner
	arrived    []item         // the items of this turn, which are not in the inbox yet
	holding    bool           // the senders are held back
	caughtUp   *view.CaughtUp // kept from the layers below until the program has caught up too
	renewal    *stack.Timer   // runs renewHold while holding is set
	watchdog   watchdog
}

// maxInbox leaves room for the reserve, and for what each member of the largest group may still send
// once it is held back: one window, and the rest of one large message.
func (e *endpoint) maxInbox() int {
	limit := 4*layers.MaxBacklog + view.MaxMembers*int64(e.maxMessage)
	return int(min(limit, math.MaxInt))
}

func (e *endpoint) attachPacing(p *stack.Port) {
	e.pacing.task = p.NewTask(e.pace)
	e.pacing.renewal = p.NewTimer(e.renewHold)
	e.pacing.watchdog.period = renewEvery
	p.Bound("bytes that wait for the program", e.maxInbox(), func() int {
		e.mu.Lock()
		defer e.mu.Unlock()
		return e.in.cost
	})
	// If a process that was excluded for being stuck became a member at once, it would only be
	// excluded again.
	stack.OnDown(p, func(c view.CaughtUp) {
		e.pacing.caughtUp = &c
		e.pacing.task.Schedule()
	})
}

// arrive takes an item, which the program sees at the end of the turn.
func (e *endpoint) arrive(i item) {
	e.pacing.arrived = append(e.pacing.arrived, i)
	e.pacing.task.Schedule()
}

// publish moves the turn's items to the inbox. The lock must be held.
func (e *endpoint) publish() {
	arrived := e.pacing.arrived
	for n := range arrived {
		i := &arrived[n]
		if i.own > 0 {
			i.call = e.out.markDelivered(i.own)
		}
		if i.peer != nil {
			i.peer.flow.waiting += i.cost()
		}
		e.in.push(i)
	}
	clear(arrived)
	e.pacing.arrived = arrived[:0]
}

// pace publishes the turn's items, and acts on how full the inbox then is.
func (e *endpoint) pace() {
	var queued, reserve int
	var hasMessages bool
	var mayHold, hasState bool
	e.change(func() {
		e.publish()
		queued = e.in.cost
		reserve, hasMessages = e.owner.beforePacing()
		takesMessages := e.view.Number != 0 || e.pacing.needsState
		mayHold = takesMessages && !e.leaving
		hasState = !e.pacing.needsState || e.restoredAs == e.self.ID
	})
	if e.sending.shutdownHeld || hasMessages {
		e.sending.task.Schedule()
	}
	if queued > e.maxInbox() {
		e.port.Fail(errors.New("too many messages wait for the program"))
	}
	limit := holdAt
	if e.pacing.holding {
		limit = releaseAt
	}
	e.setHold(mayHold && queued > limit+reserve)
	if e.pacing.caughtUp != nil && hasState && queued <= releaseAt {
		stack.Down(e.port, *e.pacing.caughtUp)
		e.pacing.caughtUp = nil
	}
}

func (e *endpoint) setHold(on bool) {
	if on == e.pacing.holding {
		return
	}
	e.setHolding(on)
	stack.Down(e.port, layers.Hold{On: on, By: "group"})
	e.sending.task.Schedule()
	if on {
		e.pacing.renewal.Every(e.pacing.watchdog.period)
	}
}

// setHolding records a hold, or its end, for the stack's goroutine and for the program's.
func (e *endpoint) setHolding(on bool) {
	e.pacing.holding = on
	e.change(func() { e.holding = on })
}

// renewHold sends the hold again, if the program is making progress.
func (e *endpoint) renewHold() {
	if !e.pacing.holding {
		e.pacing.renewal.Stop()
		return
	}
	e.mu.Lock()
	taken, stepping := e.in.taken, e.stepping
	e.mu.Unlock()
	progressing, warn := e.pacing.watchdog.tick(taken, stepping)
	if progressing {
		stack.Down(e.port, layers.Hold{On: true, By: "group"})
	}
	if warn {
		e.port.Log().Warn("the program is taking nothing in, so all senders wait; "+
			"it must keep calling Receive, or return from Apply", "event", logevent.GroupProgramStuck)
	}
}

// A watchdog tells a slow program from one that is stuck.
type watchdog struct {
	period time.Duration // the time between ticks
	taken  uint64        // inbox.taken at the last tick
	idle   time.Duration // how long the program has taken nothing, while it held the senders back
}

// tick reports whether the program has made progress in the last period, and whether this is the
// moment to warn that it has not.
func (w *watchdog) tick(taken uint64, stepping bool) (progressing, warn bool) {
	if taken != w.taken {
		w.taken = taken
		w.idle = 0
		return true, false
	}
	idleBefore := w.idle
	w.idle += w.period
	if stepping && w.idle < maxStep {
		return true, false
	}
	return false, idleBefore < warnAfter && w.idle >= warnAfter
}
