package partition

import (
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// review acts on all that has changed. The handlers only record changes and schedule it, so that
// many changes lead to one placement.
func (l *layer) review() {
	if l.servers.allReported() {
		l.rebalance()
		l.serveIfReady()
	}
	l.leaveIfDone()
}

func (l *layer) rebalance() {
	if l.servers.changed {
		l.ticksSinceChange = 0
		l.table.chooseTargets(l.servers.takeCandidates(), l.redundancy)
	}
	for _, p := range l.table.dirty {
		l.table.advance(p)
	}

	// The peers and the other layers must learn of a state before any copy that relies on it.
	l.publishStates()
	l.publishPlacement()
	for _, p := range l.table.dirty {
		l.copier.startDue(p)
	}
	l.copier.startRequested()

	l.table.markClean()
	l.servers.changed = false
}

// publishStates tells the peers of this server's new states.
func (l *layer) publishStates() {
	var states []byte
	for _, p := range l.table.dirty {
		if p.tellPeers {
			states = appendState(states, p)
		}
	}
	if len(states) > 0 {
		l.broadcastStates(states)
	}
}

func (l *layer) broadcastStates(states []byte) {
	for _, s := range l.servers.others {
		sendStates(l.port, s.ID, l.servers.self.leaving, states)
	}
}

// publishPlacement tells the other layers of the servers and the partitions that have changed.
func (l *layer) publishPlacement() {
	placement := shard.Placement{Reach: l.servers.reach, Redundancy: l.redundancy}
	for _, p := range l.table.dirty {
		if p.tellLayers {
			placement.Changed = append(placement.Changed, p.snapshot())
		}
	}
	if l.servers.changed || len(placement.Changed) > 0 {
		stack.Down(l.port, placement)
		stack.Up(l.port, placement)
	}
}

// serveIfReady declares, once, that this server is serving. It waits for all partitions and not
// just for its own, since an operator may take that as the sign to stop another server.
func (l *layer) serveIfReady() {
	if l.serving || l.table.catchingUp > 0 {
		return
	}
	if l.table.isReplicated(l.ticksSinceChange) {
		l.serving = true
		stack.Down(l.port, view.CaughtUp{})
	}
}

func (l *layer) onTick() {
	self := l.servers.self
	if self == nil {
		return
	}
	if self.leaving {
		l.ticksLeaving++
	}
	if self.leaving || !l.serving {
		l.table.review.Schedule()
	}
	if l.servers.allReported() {
		l.ticksSinceChange++
		l.table.tick()
	}
}
