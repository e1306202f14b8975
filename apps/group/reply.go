package group

import (
	"context"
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
// other goroutines, ends in an error instead; wait.go has the rules.
//
//	normal --a reply would wait--> replying --it has caught up, or its program has hung--> normal

const (
	// leastReserve is the size of the reserve, unless messages are large.
	leastReserve = 128 << 20

	// The stalls of the program are counted in ticks. A member is excluded as stuck after stuckTicks.
	stuckTicks = 10
	// giveUpTicks is how long a send waits for a program that receives nothing.
	giveUpTicks = 8
	// busyTicks takes its place while that program holds back only direct messages.
	busyTicks = 60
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

	hasAskedForPause bool // this member has, and has not taken that back
	pausesAskedFor   int  // by peers

	// isHoldingBack follows holdsOthersBack, for the calls that wait in a select.
	isHoldingBack flag

	ticks        int
	taken        uint64 // inbox.taken at the last tick
	stalledTicks int    // for which the program has received nothing while it held others back
}

func (r *replying) stop() {
	r.isOn = false
	r.gaveUp = false
}

// isPaused reports whether only replies may be broadcast.
func (r *replying) isPaused() bool { return r.isOn || r.pausesAskedFor > 0 }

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

func (g *Group) hasRoomInReserve() bool { return g.unsentCost() < g.reserve() }

// holdsOthersBack reports whether some sender may be waiting for this program to receive. The lock must
// be held, as for all that follows.
func (g *Group) holdsOthersBack() bool {
	if g.holding || g.replying.isOn {
		return true
	}
	if g.in.cost < directWindow-creditAfter {
		return false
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
		r.stop()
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

// hasCaughtUp reports whether the member has no more use for its reserve.
func (g *Group) hasCaughtUp() bool {
	hasSentReplies := g.replying.waiting == 0 && g.hasRoomForBroadcast() && g.out.backlogCost == 0
	return hasSentReplies && g.in.cost <= releaseAt
}

// reviewReplying stops replying if the member has caught up, and tells the peers of any change.
func (g *Group) reviewReplying() {
	r := &g.replying
	if r.isOn && g.hasCaughtUp() {
		r.stop()
		g.wake()
	}
	r.isHoldingBack.set(g.holdsOthersBack())
	mayHaveNews := r.isOn || r.hasAskedForPause
	if !mayHaveNews || !g.hasLevel(level.Requests) {
		return
	}
	r.hasAskedForPause = r.isOn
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
		g.replying.pausesAskedFor++
	} else {
		g.replying.pausesAskedFor--
	}
	g.wake()
}
