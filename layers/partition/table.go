package partition

import (
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/stack"
)

// defaultPatience is how long a partition's lost master may still have writes on their way,
// and how long the partition may be without a holder before this server steps in.
const defaultPatience = time.Second

// A table is all the partitions. It notes which of them have changed, and schedules their review.
type table struct {
	port     *stack.Port
	review   *stack.Task
	patience int // defaultPatience in ticks, which grows with the group's timeouts

	parts      []part
	dirty      []*part // in the order in which they have changed
	held       int     // how many this server has records of
	catchingUp int     // how many it is a target of, and not ready for
	released   *stack.Counter
}

// load makes the partitions. This server begins as a holder of those that it has stored.
func (t *table) load(self *server, stored []bool) {
	t.parts = make([]part, len(stored))
	for number := range t.parts {
		p := &t.parts[number]
		*p = part{number: number, self: self, tellLayers: true}
		if stored[number] {
			t.moveTo(p, shard.Copying)
		}
		t.markDirty(p)
	}
}

func (t *table) markDirty(p *part) {
	if !p.dirty {
		p.dirty = true
		t.dirty = append(t.dirty, p)
	}
	t.review.Schedule()
}

// markClean ends a review.
func (t *table) markClean() {
	for _, p := range t.dirty {
		p.dirty = false
		p.tellLayers = false
		p.tellPeers = false
	}
	t.dirty = t.dirty[:0]
}

func (t *table) setPeerState(number int, peer *server, state shard.State) {
	p := &t.parts[number]
	p.setPeerState(peer, state)
	t.markDirty(p)
}

// removePeer takes a lost peer out of all partitions.
func (t *table) removePeer(peer *server) {
	for number := range t.parts {
		p := &t.parts[number]
		if p.stateOf(peer) != shard.None {
			t.setPeerState(number, peer, shard.None)
		}
		if p.master == peer {
			p.orphanedTicks = t.patience
		}
	}
}

// endIncoming records the outcome of a copy from a peer.
func (t *table) endIncoming(number int, ticket uint64, ok bool) {
	p := &t.parts[number]
	known := p.incoming.end(ticket, ok)
	if known {
		t.markDirty(p)
	}
}

// endOutgoing records the outcome of a copy to a target.
func (t *table) endOutgoing(number int, ticket uint64, ok bool) {
	p := &t.parts[number]
	known := p.outgoing.end(ticket, ok)
	if known {
		t.markDirty(p)
	}
}

// chooseTargets gives each partition the candidates that rank first for it.
func (t *table) chooseTargets(c candidates, redundancy int) {
	var best []*server
	for number := range t.parts {
		p := &t.parts[number]
		best = c.top(best, number, redundancy, p.targets)
		if !slices.Equal(best, p.targets) {
			p.targets = slices.Clone(best)
			t.markDirty(p)
		}
	}
}

// advance takes this server as far as it can go with a partition.
func (t *table) advance(p *part) {
	t.moveTo(p, p.stateForTargets(t.patience))
	p.updateTransfers()
	t.moveTo(p, p.stateForTransfers())
	p.electMaster()

	if p.catchingUp {
		t.catchingUp--
	}
	p.catchingUp = p.isTarget() && p.mine != shard.Ready
	if p.catchingUp {
		t.catchingUp++
	}
}

// moveTo puts this server in a state, unless it is there already.
func (t *table) moveTo(p *part, state shard.State) {
	if state == p.mine {
		return
	}
	switch {
	case p.mine == shard.None:
		t.held++
	case state == shard.Draining:
		t.port.Log().Debug("handing a partition over", "event", logevent.PartitionHandingOver)
	case state == shard.None:
		t.held--
		t.released.Add(1)
	}
	p.setOwnState(state)
	t.markDirty(p)
}

// tick advances the partitions' timeouts, and lets failed copies be tried again.
func (t *table) tick() {
	for number := range t.parts {
		p := &t.parts[number]
		if p.orphanedTicks > 0 {
			p.orphanedTicks--
			p.tellLayers = true
			t.markDirty(p)
		}
		if p.master == nil {
			p.masterlessTicks++
			t.markDirty(p)
		}
		retried := p.incoming.retryFailed()
		retried += p.outgoing.retryFailed()
		if retried > 0 {
			t.markDirty(p)
		}
	}
}

// isReplicated reports whether every partition has a ready holder for each target, or all the ready
// holders that it is going to get. Soon after the servers have changed, more may yet turn up.
func (t *table) isReplicated(ticksSinceChange int) bool {
	for number := range t.parts {
		p := &t.parts[number]
		ready, catchingUp := p.countHolders()
		moreMayCome := catchingUp > 0 || ticksSinceChange < t.patience
		if ready < len(p.targets) && moreMayCome {
			return false
		}
	}
	return true
}
