package group

import (
	"errors"
	"time"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/internal/timeouts"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const (
	// The senders are held back while more than holdAt bytes wait for the program,
	// until it is down to releaseAt.
	holdAt    = 8 << 20
	releaseAt = holdAt / 2
	// maxQueued is room for the window that each of the most members may send after that.
	maxQueued = 4 * layers.MaxBacklog
	// assureEvery is how often, at least, the group is told that a slow program is getting on.
	assureEvery = time.Second
	// warnAfter is how long a program may take nothing in before the log says so.
	warnAfter = 3 * time.Second
	// maxStep is how long a snapshot or a restore counts as progress.
	maxStep = time.Minute
)

// Kinds of message, and then of item.
const (
	kindCommand = iota + 1 // a Broadcast of a Replica
	kindBarrier            // a Broadcast that marks the place of a read
	kindDirect             // a Send
	kindCredit             // a Send: then how many bytes the program has taken
	kindPack               // a Broadcast or a Cast of a Group

	kindView
	kindExcluded
	kindStep
)

// An item is what waits for the program.
type item struct {
	kind    uint64
	from    *view.Member
	data    []byte
	own     int      // how many of this process's messages it stands for
	account *account // of a kindDirect
	call    call     // of a Replica's own message

	view *view.View   // of a kindView or a kindExcluded
	step func() error // of a kindStep
}

func (i *item) cost() int { return len(i.data) + overhead }

type inbox struct {
	// Under the lock.
	items  queue.Queue[item]
	queued int // cost of those
	taken  uint64
	// Of a Replica.
	stepping   bool // the machine is taking or restoring a snapshot
	restoredAs view.ID

	// These belong to the stack's goroutine.
	catchesUp bool   // a joiner takes messages in too
	fresh     []item // of this turn
	pacer     *stack.Task
	assurer   *stack.Timer
	holding   bool
	assured   uint64         // taken, when the group was last told
	period    time.Duration  // of the assurer
	idle      time.Duration  // since the program last took something, while it holds the senders back
	caughtUp  *view.CaughtUp // held back until the program has
}

func (e *endpoint) attachInbox(p *stack.Port) {
	e.pacer, e.assurer = p.NewTask(e.pace), p.NewTimer(e.assure)
	e.period = assureEvery
	stack.OnUp(p, func(b layers.Bound) {
		t := timeouts.From(b.SuspectAfter)
		e.period = t.Shrink(assureEvery)
	})
	p.Bound("bytes that wait for the program", maxQueued, func() int {
		e.mu.Lock()
		defer e.mu.Unlock()
		return e.queued
	})
	// A member that was excluded for being stuck would only be so again.
	stack.OnDown(p, func(c view.CaughtUp) {
		e.caughtUp = &c
		e.pacer.Schedule()
	})
}

// arrive takes an item, which the program sees at the end of the turn.
func (e *endpoint) arrive(i item) {
	e.fresh = append(e.fresh, i)
	e.pacer.Schedule()
}

// publish hands the turn's items over. The lock is held.
func (e *endpoint) publish() {
	for _, i := range e.fresh {
		if i.own > 0 {
			e.life.delivered += uint64(i.own)
			if e.life.calls.Len() > 0 {
				i.call = e.life.calls.Pop()
			}
		}
		e.items.Push(i)
		e.queued += i.cost()
	}
	clear(e.fresh)
	e.fresh = e.fresh[:0]
}

func (e *endpoint) pace() {
	var queued int
	var receiving, restored bool
	e.change(func() {
		e.publish()
		restored = !e.catchesUp || e.restoredAs == e.self.ID
		queued, receiving = e.queued, !e.leaving && (e.view.Number != 0 || e.catchesUp)
	})
	if e.shuttingDown {
		e.sender.Schedule()
	}
	if queued > maxQueued {
		e.port.Fail(errors.New("too many messages wait for the program"))
	}
	if hold := receiving && (queued > holdAt || e.holding && queued > releaseAt); hold != e.holding {
		e.holding = hold
		stack.Down(e.port, layers.Hold{On: hold, By: "group"})
		if e.sender.Schedule(); hold {
			e.assurer.Every(e.period)
		}
	}
	if e.caughtUp != nil && restored && queued <= releaseAt {
		stack.Down(e.port, *e.caughtUp)
		e.caughtUp = nil
	}
}

func (e *endpoint) assure() {
	e.mu.Lock()
	taken, stepping := e.taken, e.stepping
	e.mu.Unlock()
	if !e.holding {
		e.assurer.Stop()
		return
	}
	progressed := taken != e.assured
	e.idle += e.period
	if progressed {
		e.assured, e.idle = taken, 0
	}
	switch {
	case progressed, stepping && e.idle < maxStep:
		stack.Down(e.port, layers.Hold{On: true, By: "group"})
	case e.idle >= warnAfter && e.idle-e.period < warnAfter:
		e.port.Log().Warn("the program is taking nothing in, so all senders wait; " +
			"it must keep calling Receive, or return from Apply")
	}
}

// take removes the oldest item, with the lock held. It reports whether the pacer
// must be told.
func (e *endpoint) take() (i item, relieved bool) {
	i = e.items.Pop()
	return i, e.relieve(i.cost())
}

// takeBroadcast is take for the first broadcast of the oldest item, which is a pack.
func (e *endpoint) takeBroadcast(pack *item) (data []byte, relieved bool) {
	cost := pack.cost()
	if data, pack.data, _ = codec.Cut(pack.data); len(pack.data) > 0 {
		cost -= pack.cost()
	} else {
		e.items.Pop()
	}
	return data, e.relieve(cost)
}

func (e *endpoint) relieve(cost int) bool {
	e.queued -= cost
	e.taken++
	return e.queued <= releaseAt && e.queued+cost > releaseAt
}
