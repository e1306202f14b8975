package partition

import (
	"slices"

	"github.com/pilha-go/pilha/internal/shard"
)

type holder struct {
	*server
	state shard.State
}

// A part is one partition, as this server sees it. It decides, and sends nothing itself.
type part struct {
	number  int
	self    *server
	mine    shard.State // the state of self
	holders []holder    // the servers that have its records, by rank, self included
	targets []*server   // the servers that should have them, by rank

	incoming transfers // the copies that this server needs before it is ready
	outgoing transfers // the copies that it sends to the targets while it is draining

	master          *server // or nil
	term            uint64  // counts the changes of master
	orphanedTicks   int     // how much longer a lost master may have writes on their way
	masterlessTicks int     // how long it has been without a holder that takes writes
	catchingUp      bool    // at the last review, this server was a target and not ready

	dirty      bool // it is in the list for the next review
	tellLayers bool // it belongs in the next placement
	tellPeers  bool // this server's state belongs in the next states message
}

func (p *part) stateOf(s *server) shard.State {
	for _, h := range p.holders {
		if h.server == s {
			return h.state
		}
	}
	return shard.None
}

func (p *part) setHolder(s *server, state shard.State) {
	p.holders = slices.DeleteFunc(p.holders, func(h holder) bool { return h.server == s })
	if state != shard.None {
		at, _ := slices.BinarySearchFunc(p.holders, s, func(h holder, s *server) int {
			return compareRank(p.number, h.server, s)
		})
		p.holders = slices.Insert(p.holders, at, holder{s, state})
	}
	if state.Writable() {
		p.masterlessTicks = 0
	}
	p.tellLayers = true
}

// setPeerState records a peer's state, and adjusts the copies to and from it.
func (p *part) setPeerState(peer *server, state shard.State) {
	wasHolder := p.stateOf(peer) != shard.None
	p.setHolder(peer, state)
	if !state.Writable() {
		p.outgoing.remove(peer.ID)
	}
	if state == shard.None {
		p.incoming.remove(peer.ID)
	} else if !wasHolder && p.needsCopyFrom(peer) {
		p.incoming.add(peer.ID)
	}
}

// needsCopyFrom reports whether a peer that has just appeared as a holder may have records that
// this server lacks. It may if this is its first report, since it has then been out of reach. While
// this server is catching up, any holder may.
func (p *part) needsCopyFrom(peer *server) bool {
	return p.mine.Writable() && (!peer.reported || p.mine != shard.Ready)
}

// setOwnState changes this server's state. When the server starts or stops taking writes, it gives
// up its transfers. When it starts, it needs a copy from every other holder.
func (p *part) setOwnState(state shard.State) {
	keepsTakingWrites := p.mine.Writable() && state.Writable()
	if !keepsTakingWrites {
		p.incoming = nil
		p.outgoing = nil
	}
	if !p.mine.Writable() && state.Writable() {
		for _, h := range p.holders {
			if h.server != p.self {
				p.incoming.add(h.ID)
			}
		}
	}
	p.mine = state
	p.tellPeers = true
	p.setHolder(p.self, state)
}

func (p *part) isTarget() bool { return slices.Contains(p.targets, p.self) }

// isReplaced reports whether the targets are other servers, and are all ready.
func (p *part) isReplaced() bool {
	isUnready := func(s *server) bool { return p.stateOf(s) != shard.Ready }
	return !p.isTarget() && len(p.targets) > 0 && !slices.ContainsFunc(p.targets, isUnready)
}

// isNeeded reports whether this server should hold the partition. Besides a target, any server steps
// in for a partition that has long had no master. That happens when its targets rank other servers
// first, which this server cannot reach.
func (p *part) isNeeded(patience int) bool {
	isAbandoned := p.masterlessTicks >= patience
	return p.isTarget() || (isAbandoned && !p.self.leaving)
}

// stateForTargets returns the state that the targets call for. It differs from the present one if
// this server should start or stop taking writes.
func (p *part) stateForTargets(patience int) shard.State {
	switch {
	case p.mine == shard.None && p.isNeeded(patience):
		return shard.Copying
	case p.mine == shard.Draining && (p.isNeeded(patience) || len(p.targets) == 0):
		return shard.Behind
	case p.mine.Writable() && p.isReplaced():
		return shard.Draining
	default:
		return p.mine
	}
}

// updateTransfers drops the incoming copies that have arrived. While this server is draining and
// the targets are ready, it also plans a copy for each target.
func (p *part) updateTransfers() {
	p.incoming.removeDone()
	if p.mine != shard.Draining || !p.isReplaced() {
		return
	}
	for _, target := range p.targets {
		if p.outgoing.with(target.ID) == nil {
			p.outgoing.add(target.ID)
		}
	}
}

// stateForTransfers returns the state that the progress of the copies calls for.
func (p *part) stateForTransfers() shard.State {
	switch {
	case p.mine.Writable() && len(p.incoming) == 0:
		return shard.Ready
	case p.mine == shard.Ready:
		return shard.Behind
	case p.mine == shard.Draining && p.isReplaced() && p.isHandedOver():
		return shard.None
	default:
		return p.mine
	}
}

// isHandedOver reports whether every target has stored a copy from this server.
func (p *part) isHandedOver() bool {
	for _, target := range p.targets {
		if t := p.outgoing.with(target.ID); t == nil || !t.done {
			return false
		}
	}
	return true
}

// electMaster makes the best holder the master, and begins a new term if that is a change.
func (p *part) electMaster() {
	if best := p.bestHolder(); best != p.master {
		p.master = best
		p.term++
		p.tellLayers = true
	}
}

// bestHolder returns the first holder that has caught up at some time, or else the first that takes
// writes, or else nil.
func (p *part) bestHolder() *server {
	for _, h := range p.holders {
		if h.state == shard.Ready || h.state == shard.Behind {
			return h.server
		}
	}
	for _, h := range p.holders {
		if h.state.Writable() {
			return h.server
		}
	}
	return nil
}

// countHolders returns how many holders are ready, and how many are on their way to that.
func (p *part) countHolders() (ready, catchingUp int) {
	for _, h := range p.holders {
		if h.state == shard.Ready {
			ready++
		} else if h.state.Writable() {
			catchingUp++
		}
	}
	return ready, catchingUp
}

// snapshot returns the partition as the other layers are shown it.
func (p *part) snapshot() shard.Part {
	out := shard.Part{
		Number:   p.number,
		Holders:  make([]shard.Holder, len(p.holders)),
		Term:     p.term,
		Orphaned: p.orphanedTicks > 0,
	}
	for i, h := range p.holders {
		out.Holders[i] = shard.Holder{ID: h.ID, State: h.state}
		out.HoldersDigest += h.weight(p.number)
	}
	if p.master != nil {
		out.Master = p.master.ID
	}
	return out
}
