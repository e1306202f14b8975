package peers

import (
	"slices"
	"time"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const (
	// pause is how long further LinkDowns wait after one has gone up.
	pause = 10 * time.Millisecond
	// maxHeld bounds the LinkDowns that wait. Any more go up at once.
	maxHeld = 4 * view.MaxMembers
)

// A pacer spaces out a transport's LinkDowns. Some layers answer one by sending again at once, and
// would spin over a transport that refuses each datagram without delay.
type pacer struct {
	port    *stack.Port
	timer   *stack.Timer
	pausing bool
	held    []layers.LinkDown // at most one for each address and cause
}

func paceLinkDowns(p *stack.Port) {
	pc := &pacer{port: p}
	pc.timer = p.NewTimer(pc.release)
	p.Bound("link failures waiting", maxHeld, func() int { return len(pc.held) })
	stack.OnUp(p, pc.onLinkDown)
}

func (pc *pacer) onLinkDown(down layers.LinkDown) {
	repeats := func(held layers.LinkDown) bool { return held.Peer == down.Peer && held.Cause == down.Cause }
	pc.held = append(slices.DeleteFunc(pc.held, repeats), down)
	if !pc.pausing || len(pc.held) == maxHeld {
		pc.release()
	}
}

// release sends up what is held. If there is anything, a new pause begins.
func (pc *pacer) release() {
	pc.pausing = len(pc.held) > 0
	if pc.pausing {
		pc.timer.After(pause)
	}
	for _, down := range pc.held {
		stack.Up(pc.port, down)
	}
	pc.held = nil
}
