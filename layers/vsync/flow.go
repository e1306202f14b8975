package vsync

import (
	"errors"
	"fmt"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

// This file is flow control: it takes casts from the layers above, and feeds them to the current
// view's multicast as fast as the receivers allow.

// maxCast leaves room for the headers of this layer and of those below.
const maxCast = layers.MaxMessage - layers.MaxHeaders/2

// A sendQueue has the casts that wait for room in the window, or for the next view.
type sendQueue struct {
	casts queue.Queue[layers.Cast]
	cost  int // of the waiting casts, in bytes
	// unbound counts the waiting casts that may be sent in any view. A process sends those before
	// it leaves.
	unbound   int
	congested bool // what the layers above were last told
}

func (q *sendQueue) isEmpty() bool { return q.casts.Len() == 0 }

func (q *sendQueue) push(cast layers.Cast) {
	q.casts.Push(cast)
	q.cost += codec.Cost(&cast.Msg)
	if cast.Within == 0 {
		q.unbound++
	}
}

func (q *sendQueue) pop() layers.Cast {
	cast := q.casts.Pop()
	q.cost -= codec.Cost(&cast.Msg)
	if cast.Within == 0 {
		q.unbound--
	}
	return cast
}

// dropAll empties the queue. The next updateCongestion ends any congestion.
func (q *sendQueue) dropAll() { *q = sendQueue{congested: q.congested} }

// dropBound drops the casts that are bound to a view, when that view has ended. They cannot wait for
// their turn to be dropped: under a hold, each view change would add another copy of them.
func (q *sendQueue) dropBound() {
	for range q.casts.Len() {
		cast := q.pop()
		if cast.Within == 0 {
			q.push(cast)
		}
	}
}

// updateCongestion reports whether congestion has begun or ended. It begins when more than a window
// is waiting, and ends at half a window, so that it does not change with every cast.
func (q *sendQueue) updateCongestion() (changed bool) {
	limit := window
	if q.congested {
		limit = window / 2
	}
	wasCongested := q.congested
	q.congested = q.cost > limit
	return q.congested != wasCongested
}

func (l *layer) onCast(cast layers.Cast) {
	if l.current == nil {
		return
	}
	if size := cast.Msg.Len(); size > maxCast {
		l.proc.port.Fail(fmt.Errorf("a cast of %d bytes is over the limit of %d", size, layers.MaxPayload))
		return
	}
	l.queue.push(cast)
	if l.queue.cost > layers.MaxBacklog {
		l.proc.port.Fail(errors.New("too many casts are waiting; the layer above must heed layers.Congestion"))
		return
	}
	l.sendQueued()
}

// sendQueued sends the waiting casts that the window has room for. It drops those that are bound to
// another view.
func (l *layer) sendQueued() {
	v := l.current
	for !l.queue.isEmpty() && v.casts.maySend() {
		cast := l.queue.pop()
		if cast.Within == 0 || cast.Within == v.config.View.Number {
			v.casts.send(cast.Msg)
		}
	}
	l.reportCongestion()
	if l.proc.leaving {
		l.reviewTask.Schedule()
	}
}

func (l *layer) reportCongestion() {
	changed := l.queue.updateCongestion()
	if changed {
		stack.Up(l.proc.port, layers.Congestion{Full: l.queue.congested})
	}
}

// exchangeAcks runs as a task, after all the events that were waiting, so that one acknowledgement
// covers many casts.
func (l *layer) exchangeAcks() {
	if l.current == nil || l.current.casts.wedged {
		return
	}
	l.current.casts.repayDebts()
	l.current.casts.countAcks()
	l.sendQueued()
	l.current.casts.sendAcks()
}

func (l *layer) onHold(hold layers.Hold) {
	l.holds.Update(hold)
	l.ackTask.Schedule()
}

func (l *layer) onCredit(credit membership.Credit) {
	l.holds.Allow(credit)
	l.ackTask.Schedule()
}

// tickFlow lets the peers trim their logs, and counts the ticks for which this process has held the
// group back. A member report calls the process stuck once they are too many.
func (l *layer) tickFlow() {
	casts := l.current.casts
	if casts.wedged {
		return
	}
	casts.shareStable()

	aSenderWaits := !l.queue.isEmpty() || casts.owesAcks() || casts.hasDebts()
	isCatchingUp := !l.history.caughtUp && !l.current.isMember()
	isAwaited := aSenderWaits || isCatchingUp && l.current.peers.awaitsJoiners()
	if !l.holds.On() || !isAwaited {
		return
	}
	l.holds.Ticks++
	if l.holds.Ticks == l.proc.timeouts.Stuck {
		l.proc.log().Warn("this process has taken in nothing for too long, and may be excluded",
			"event", logevent.VsyncStuck)
	}
}
