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
// holding others back, as each member in a cycle must be. The reply then goes into a reserve, and the
// member asks the senders that it was holding back to pause. Otherwise new messages could come in faster
// than its replies leave, and fill any reserve.
//
// A cycle that the reserve cannot break, or that runs through other goroutines, ends in an error; wait.go
// has the rules.

// A pause is what a member asks of the senders while it uses its reserve. Their replies are exempt.
//
//	noPause --a reply would wait--> pauseDirect --the same, under a hold--> pauseAll
//	noPause <--it has caught up---- pauseDirect <--it makes no progress---- pauseAll
type pause uint64

const (
	noPause pause = iota
	// pauseDirect stops the direct messages to that member.
	pauseDirect
	// pauseAll also stops all broadcasts. It takes the place of the member's hold, so that a Broadcast of
	// its own can be delivered. Its inbox may grow by the size of the reserve meanwhile.
	pauseAll
)

const (
	// leastReserve is the size of the reserve, unless messages are large.
	leastReserve = 128 << 20

	// The stalls of the program are counted in ticks. A member is excluded as stuck after stuckTicks.
	stuckTicks = 10
	// giveUpTicks is how long a reply waits for what the reserve cannot give it.
	giveUpTicks = 8
	// busyTicks is how long any other send waits while the program receives nothing. It may only be busy.
	busyTicks = 60
	// lapseTicks is how long broadcasts pause for a program that has hung. After that it holds them back
	// in the usual way, by which the group can tell that it is stuck.
	lapseTicks = 2
)

// replying is a Group's state for replies. The endpoint's lock guards it.
type replying struct {
	receiver receiver
	wanted   pause // of the senders
	told     pause // what the peers were last told
	waiting  int   // replies that are blocked
	gaveUp   bool  // a reply has found the reserve full for too long, so that the next need not wait

	broadcastPauses int // how many peers ask for pauseAll

	// isHoldingBack follows holdsOthersBack, for the calls that wait in a select.
	isHoldingBack flag

	ticks        int
	taken        uint64 // inbox.taken at the last tick
	unsent       int    // likewise, unsentCost
	stalledTicks int    // for which the program has received nothing while it held others back
	unsentTicks  int    // for which, besides, no reply has left the reserve
}

func (r *replying) stop() {
	r.wanted = noPause
	r.gaveUp = false
}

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

// unsentCost is what counts against the reserve. The lock must be held, as for all that follows.
func (g *Group) unsentCost() int { return g.out.cost + g.out.backlogCost }

func (g *Group) hasRoomInReserve() bool { return g.unsentCost() < g.reserve() }

func (g *Group) holdsBroadcastsBack() bool { return g.holding || g.replying.wanted == pauseAll }

// holdsOthersBack reports whether some sender may be waiting for this program to receive.
func (g *Group) holdsOthersBack() bool {
	if g.holdsBroadcastsBack() {
		return true
	}
	if g.replying.wanted != noPause && g.in.cost > releaseAt {
		return true // the pause lasts until this program has received more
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

// mustPauseBroadcast reports whether a broadcast that is no reply waits for a pause to end.
func (g *Group) mustPauseBroadcast(ctx context.Context) bool {
	isPaused := g.replying.wanted == pauseAll || g.replying.broadcastPauses > 0
	return isPaused && !g.isAwaited(ctx)
}

func (g *Group) tickReplying() {
	r := &g.replying
	r.receiver.refill(g.port.Now())
	g.creditAll()
	r.ticks++
	isStalled := g.in.taken == r.taken && g.holdsOthersBack()
	r.stalledTicks = countWhile(isStalled && (g.in.items.Len() > 0 || r.waiting > 0), r.stalledTicks)
	r.unsentTicks = countWhile(isStalled && g.unsentCost() >= r.unsent, r.unsentTicks)
	r.taken = g.in.taken
	r.unsent = g.unsentCost()
	if r.wanted == noPause {
		return
	}
	hasHung := r.stalledTicks >= lapseTicks && g.in.items.Len() > 0
	waitsForHungPeer := r.unsentTicks >= giveUpTicks
	if r.waiting == 0 && (hasHung || waitsForHungPeer) {
		r.wanted = pauseDirect
	}
	g.pacing.task.Schedule()
	g.sending.task.Schedule()
}

func countWhile(goesOn bool, count int) int {
	if goesOn {
		return count + 1
	}
	return 0
}

// startReplying is called by a reply that would otherwise wait.
func (g *Group) startReplying() {
	needed := pauseDirect
	if g.holding {
		needed = pauseAll
	}
	if needed > g.replying.wanted {
		g.replying.wanted = needed
		g.scheduleUnderLock(g.pacing.task)
	}
}

// hasCaughtUp reports whether the member has no more use for its reserve.
func (g *Group) hasCaughtUp() bool {
	hasSentReplies := g.replying.waiting == 0 && g.hasRoomForBroadcast() && g.out.backlogCost == 0
	return hasSentReplies && g.in.cost <= releaseAt
}

// reviewReplying ends the pause if the member has caught up, and tells the peers of any change.
func (g *Group) reviewReplying() {
	r := &g.replying
	if r.wanted != noPause && g.hasCaughtUp() {
		r.stop()
		g.wake()
	}
	r.isHoldingBack.set(g.holdsOthersBack())
	mayHaveNews := r.wanted != noPause || r.told != noPause
	if !mayHaveNews || !g.hasLevel(level.Requests) {
		return
	}
	r.told = r.wanted
	for _, m := range g.shown.Members {
		p := g.peers[m.ID]
		wanted := r.wantedOf(p)
		if p.told != wanted {
			p.told = wanted
			g.out.add(outgoing{to: p.ID, kind: kindPause, number: uint64(wanted)})
		}
	}
}

// wantedOf returns what to ask of one peer. A pauseDirect is only for those that have filled their window.
func (r *replying) wantedOf(p *peer) pause {
	if r.wanted == pauseDirect && p.told != pauseDirect && !p.flow.holdsPeerBack() {
		return noPause
	}
	return r.wanted
}

// onPause records what a peer wants.
func (g *Group) onPause(p *peer, wanted pause) {
	if p.wants == pauseAll {
		g.replying.broadcastPauses--
	}
	if wanted == pauseAll {
		g.replying.broadcastPauses++
	}
	p.wants = wanted
	g.wake()
}
