package group

import (
	"context"
	"fmt"
	"time"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/stack"
)

// Flow control makes a sender wait until the members have received earlier messages. If the sender is
// itself the goroutine that receives, members can come to wait for each other, or one for itself. This
// file breaks such cycles.
//
// A send by the receiving goroutine is a reply. A reply waits like any other send, unless its member is
// holding others back, as each member in a cycle must be. The member then starts replying:
//
//   - Its replies do not wait. They go into a reserve.
//   - Its inbox may grow by the same amount, so that a Broadcast of its own can be delivered.
//   - It asks all members to pause what is not a reply. Otherwise new messages would come in faster
//     than it replies, and fill any reserve.
//
// That ends once the member has caught up. A cycle that the reserve cannot break, or that runs through
// other goroutines, ends in an error instead.

const (
	// leastReserve is the size of the reserve, unless messages are large.
	leastReserve = 128 << 20

	// The stalls of the program are counted in ticks. A member is excluded as stuck after stuckTicks.
	stuckTicks = 10
	// giveUpTicks is how long a send waits for a program that receives nothing.
	giveUpTicks = 8
	// lapseTicks is how long the others pause for such a program. After that it holds them back in the
	// usual way, by which the group can tell that it is stuck.
	lapseTicks = 2
)

// replying is a Group's state for replies. The endpoint's lock guards it.
type replying struct {
	receiver receiver
	isOn     bool
	waiting  int  // replies that are blocked
	gaveUp   bool // a reply has found the reserve full for too long, so that the next need not wait
	pausers  int  // peers that ask for a pause
	pauses   bool // some peer may have been told to pause

	ticks        int
	taken        uint64 // inbox.taken at the last tick
	stalledTicks int    // for which the program has received nothing while it held others back
}

// isPaused reports whether only replies may be broadcast.
func (r *replying) isPaused() bool { return r.isOn || r.pausers > 0 }

// mustPause reports whether a send waits for a pause to end. A handler's does not, since the member
// that wants the pause may be waiting for that handler.
func mustPause(ctx context.Context, isPaused bool) bool { return isPaused && !isHandlers(ctx) }

func (g *Group) reserve() int { return max(leastReserve, 8*g.maxMessage) }

// replyTick is the time between two ticks. The lock must be held.
func (g *Group) replyTick() time.Duration {
	return time.Duration(g.timeouts.Stuck) * g.timeouts.Tick / stuckTicks
}

func (g *Group) attachReplying(p *stack.Port) {
	var timer *stack.Timer
	timer = p.NewTimer(func() {
		g.change(func() {
			g.tickReplying()
			timer.After(g.replyTick())
		})
	})
	p.OnStart(func() error {
		timer.After(0)
		return nil
	})
	// One message may pass the limit, and the others came in before the reserve was in use.
	limit := g.reserve() + 2*(g.maxMessage+codec.MaxCost)
	p.Bound("bytes that wait to be sent", limit, func() int {
		g.mu.Lock()
		defer g.mu.Unlock()
		return g.unsentCost()
	})
}

func (g *Group) unsentCost() int { return g.out.cost + g.out.backlogCost }

// holdsOthersBack reports whether some sender may be waiting for this program to receive. The lock must
// be held, as for all that follows.
func (g *Group) holdsOthersBack() bool {
	if g.holding.isSet || g.replying.isOn {
		return true
	}
	for _, p := range g.peers {
		if p.flow.holdsPeerBack() {
			return true
		}
	}
	return false
}

func (g *Group) tickReplying() {
	r := &g.replying
	r.receiver.refill(g.port.Now())
	r.ticks++
	if g.in.taken == r.taken && g.holdsOthersBack() {
		r.stalledTicks++
	} else {
		r.stalledTicks = 0
	}
	r.taken = g.in.taken
	if !r.isOn {
		return
	}
	if r.stalledTicks >= lapseTicks && r.waiting == 0 {
		r.isOn = false
	}
	g.pacing.task.Schedule()
	g.sending.task.Schedule()
}

// startReplying is called by a reply that would otherwise wait.
func (g *Group) startReplying() {
	if !g.replying.isOn {
		g.replying.isOn = true
		go g.schedule(g.pacing.task) // which must not be called under the lock
	}
}

// reviewReplying stops replying if the member has caught up, and tells the peers of any change.
func (g *Group) reviewReplying() {
	r := &g.replying
	hasCaughtUp := g.in.cost <= releaseAt && g.hasRoomForBroadcast() && g.out.backlogCost == 0
	if r.isOn && hasCaughtUp {
		r.isOn = false
		r.gaveUp = false
		g.wake()
	}
	if !r.isOn && !r.pauses || !g.hasLevel(level.Requests) {
		return
	}
	r.pauses = r.isOn
	for _, m := range g.shown.Members {
		p := g.peers[m.ID]
		if p.toldToPause != r.isOn {
			p.toldToPause = r.isOn
			g.out.add(outgoing{to: p.ID, kind: kindPause, number: codec.Flag(r.isOn)})
		}
	}
}

func (g *Group) setAsksForPause(p *peer, on bool) {
	if on == p.asksForPause {
		return
	}
	p.asksForPause = on
	if on {
		g.replying.pausers++
	} else {
		g.replying.pausers--
	}
	g.wake()
}

// A wait is one call of the program while it is blocked.
type wait struct {
	group        *Group
	isIdentified bool
	isReply      bool
	since        int // the tick at which it was identified
}

// identify finds out whether the call is a reply. That is slow, so it is left until it matters.
func (w *wait) identify() {
	if w.isIdentified {
		return
	}
	r := &w.group.replying
	w.isIdentified = true
	w.since = r.ticks
	w.isReply = r.receiver.isCaller()
	if w.isReply {
		r.waiting++
	}
}

// end must be called when the call goes on.
func (w *wait) end() {
	if w.isReply {
		w.group.replying.waiting--
	}
}

// isHopeless reports whether the program has received nothing, for all of a long wait.
func (w *wait) isHopeless() bool {
	r := &w.group.replying
	return r.stalledTicks >= giveUpTicks && r.ticks-w.since >= giveUpTicks
}

// admitOrReply is admit, except that a reply may go ahead without room.
func (g *Group) admitOrReply(ctx context.Context, size int, hasRoom func() bool) error {
	w := wait{group: g}
	var deadlock error
	err := g.admit(ctx, size, func() bool {
		if hasRoom() {
			return true
		}
		if !g.holdsOthersBack() {
			return false
		}
		w.identify()
		if w.isReply {
			g.startReplying()
			if g.unsentCost() < g.reserve() {
				return true
			}
		}
		deadlock = w.checkSend()
		return deadlock != nil
	})
	w.end()
	if err == nil && deadlock != nil {
		return fmt.Errorf("%w: not sent: %w", ErrUnavailable, deadlock)
	}
	return err
}

// checkSend says why a send that has found no room should wait no longer, or returns nil.
func (w *wait) checkSend() error {
	g := w.group
	if w.isReply && (g.replying.gaveUp || w.isHopeless()) {
		g.replying.gaveUp = true
		return g.tooManyReplies()
	}
	if w.isHopeless() {
		return g.notReceiving()
	}
	return nil
}

// awaitDelivery is await, for a call that needs a message to get into this member's inbox.
func (g *Group) awaitDelivery(ctx context.Context, isOver func() bool) error {
	w := wait{group: g}
	var deadlock error
	err := g.await(ctx, func() bool {
		if isOver() {
			return true
		}
		if !g.holding.isSet && !g.replying.isOn {
			return false
		}
		w.identify()
		if w.isReply {
			g.startReplying()
		}
		deadlock = w.checkDelivery()
		return deadlock != nil
	})
	w.end()
	if err != nil {
		return err
	}
	return deadlock
}

// checkDelivery says why a call should wait no longer for a delivery, or returns nil.
func (w *wait) checkDelivery() error {
	g := w.group
	if w.isReply && g.holding.isSet && g.in.cost > releaseAt+g.reserve() {
		return g.tooManyReplies()
	}
	if !w.isReply && g.holding.isSet && w.isHopeless() {
		return g.notReceiving()
	}
	return nil
}

func (g *Group) tooManyReplies() error {
	return fmt.Errorf("waiting would deadlock: this goroutine is the one that receives, and replies have filled "+
		"their reserve of %d MiB; send fewer or smaller replies, or use Ask", g.reserve()>>20)
}

func (g *Group) notReceiving() error {
	stalledFor := time.Duration(g.replying.stalledTicks) * g.replyTick()
	return fmt.Errorf("waiting would deadlock: the senders wait for this program, which has received nothing "+
		"for %v; keep calling Receive, on a goroutine that waits for no other sender", stalledFor.Round(time.Second))
}
