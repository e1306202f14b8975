package group

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pilha-go/pilha/internal/level"
)

// A wait is one call of the program while it is blocked. Its methods need the endpoint's lock.
//
// Nothing below applies unless this member holds others back. Then, for each thing that a call may wait for:
//
//	waits for    a reply                                  any other call
//	room         goes into the reserve, and fails after   fails after busyTicks in which the
//	             giveUpTicks if that is full              program has received nothing
//	a delivery   the same, for the inbox's reserve        the same
//	a response   fails after giveUpTicks                  waits
type wait struct {
	group        *Group
	isIdentified bool
	isReply      bool
	since        int   // the tick at which it was identified
	deadlock     error // why the call must give up, or nil
}

// identify finds out whether the call is a reply, and if so has the member start replying. That is slow, so
// it is left until it matters.
func (w *wait) identify() {
	if !w.isIdentified {
		w.identifyAs(w.group.isReceiver())
	}
	if w.isReply {
		w.group.startReplying()
	}
}

func (w *wait) identifyAs(isReply bool) {
	r := &w.group.replying
	w.isIdentified = true
	w.isReply = isReply
	w.since = r.ticks
	if isReply {
		r.waiting++
	}
}

// end must be called when the call goes on.
func (w *wait) end() {
	if !w.isReply {
		return
	}
	g := w.group
	g.replying.waiting--
	if g.replying.wanted != noPause && g.hasCaughtUp() {
		g.scheduleUnderLock(g.sending.task)
	}
}

// hasStalledFor reports whether the program has received nothing for so many ticks of this wait.
func (w *wait) hasStalledFor(ticks int) bool {
	r := &w.group.replying
	return r.stalledTicks >= ticks && r.ticks-w.since >= ticks
}

// admitOrReply is admit, except that a reply may go ahead without room.
func (g *Group) admitOrReply(ctx context.Context, size int, hasRoom func() bool) error {
	w := wait{group: g}
	err := g.admit(ctx, size, func() bool { return hasRoom() || w.isOverWithoutRoom() })
	w.end()
	if err == nil && w.deadlock != nil {
		return fmt.Errorf("%w: not sent: %w", ErrUnavailable, w.deadlock)
	}
	return err
}

// isOverWithoutRoom reports whether a send may use the reserve, or has found a deadlock.
func (w *wait) isOverWithoutRoom() bool {
	g := w.group
	if !g.holdsOthersBack() {
		return false
	}
	w.identify()
	switch {
	case !w.isReply:
		w.checkReceiver()
	case g.hasRoomInReserve():
		return true
	default:
		w.checkFullReserve()
	}
	return w.deadlock != nil
}

// checkFullReserve finds a deadlock if a reply has long waited for room in the reserve.
func (w *wait) checkFullReserve() {
	r := &w.group.replying
	if r.gaveUp || w.hasStalledFor(giveUpTicks) {
		r.gaveUp = true
		w.deadlock = w.group.tooManyReplies()
	}
}

// checkReceiver finds a deadlock if the receiver seems to be waiting for this call.
func (w *wait) checkReceiver() {
	if w.hasStalledFor(busyTicks) {
		w.deadlock = w.group.notReceiving()
	}
}

// awaitDelivery is await, for a call that needs a message to get into this member's inbox.
func (g *Group) awaitDelivery(ctx context.Context, isDelivered func() bool) error {
	w := wait{group: g}
	err := g.await(ctx, func() bool { return isDelivered() || w.cannotBeDelivered() })
	w.end()
	return cmp.Or(err, w.deadlock)
}

func (w *wait) cannotBeDelivered() bool {
	g := w.group
	if !g.holdsBroadcastsBack() {
		return false
	}
	w.identify()
	switch {
	case !g.holding:
	case !w.isReply:
		w.checkReceiver()
	case g.in.cost > releaseAt+g.reserve():
		w.checkFullReserve()
	}
	return w.deadlock != nil
}

// awaitAsReply is await, for a request that the receiving goroutine makes while others wait for it.
func (g *Group) awaitAsReply(ctx context.Context, isOver func() bool) error {
	w := wait{group: g}
	w.identifyAs(true)
	err := g.await(ctx, func() bool { return isOver() || w.isTooLateForResponse() })
	w.end()
	return cmp.Or(err, w.deadlock)
}

func (w *wait) isTooLateForResponse() bool {
	if w.group.holdsOthersBack() {
		w.group.startReplying()
	}
	if w.hasStalledFor(giveUpTicks) {
		w.deadlock = errors.New("waiting would deadlock: this goroutine is the one that receives, and the senders " +
			"wait for it; ask a slow handler from another goroutine, and have it pass its ctx to its sends")
	}
	return w.deadlock != nil
}

func (g *Group) tooManyReplies() error {
	advice := "send fewer or smaller replies, or use Ask"
	if !g.hasLevel(level.Requests) {
		advice = levelTooLow("pausing the other senders", level.Requests).Error()
	}
	return fmt.Errorf("waiting would deadlock: this goroutine is the one that receives, and replies have filled "+
		"their reserve of %d MiB; %s", g.reserve()>>20, advice)
}

func (g *Group) notReceiving() error {
	stalledFor := time.Duration(g.replying.stalledTicks) * g.replyTick()
	return fmt.Errorf("waiting would deadlock: the senders wait for this program, which has received nothing "+
		"for %v; keep calling Receive, on a goroutine that waits for no other sender", stalledFor.Round(time.Second))
}
