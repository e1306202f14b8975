package partition

import (
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

// lingerTicks is how long a leaving server waits for absent servers, if its keys would be lost.
const lingerTicks = 25

// onShutdown holds the shutdown back until the partitions are handed over. A server with storage
// keeps its records, so it stops at once.
func (l *layer) onShutdown(e stack.Shutdown) {
	if l.servers.self == nil || l.port.Has(layers.Storage) {
		stack.Down(l.port, e)
		return
	}
	l.servers.beginLeaving()
	l.broadcastStates(nil)
	l.table.review.Schedule()
}

// leaveIfDone passes on the shutdown that onShutdown has held back.
func (l *layer) leaveIfDone() {
	if !l.servers.self.leaving || l.left || !l.mayLeave() {
		return
	}
	l.left = true
	if l.keys > 0 && len(l.servers.reach.Absent) > 0 {
		l.port.Log().Warn("stopping with keys that no server in reach will take over", "keys", l.keys)
	}
	stack.Down(l.port, stack.Shutdown{})
}

// mayLeave reports whether this server has handed everything over, or has nobody to hand it to.
func (l *layer) mayLeave() bool {
	if l.table.held == 0 {
		return true
	}
	if l.servers.anyOtherStays() {
		return false
	}
	anyMayReturn := l.servers.reach.Pending || len(l.servers.reach.Absent) > 0
	worthWaiting := anyMayReturn && l.keys != 0
	return !worthWaiting || l.ticksLeaving >= lingerTicks
}
