package mesh

import (
	"fmt"
	"time"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// gossipEvery is how often a process compares its member list with one peer's.
const gossipEvery = time.Second

// gossip sends the digest of the member list to a random peer, if that is due.
func (l *layer) gossip() {
	inReach := l.members.filter((*peer).inReach)
	if len(inReach) == 0 || l.ticks%l.timeouts.Ticks(gossipEvery) != 0 {
		return
	}
	p := inReach[l.port.Rand().IntN(len(inReach))]
	p.send(l.port, codec.Header(kindDigest, l.members.digest()))
}

// broadcastEntry sends one entry to every peer in reach, without waiting for gossip.
func (l *layer) broadcastEntry(e entry) {
	for _, p := range l.members.peers {
		if p.inReach() {
			p.sendEntries(l.port, []entry{e})
		}
	}
}

// mergeEntries takes in the entries that are news, and refutes any that would replace this process's
// own. It reports whether a peer's entry has changed, in which case the caller publishes the Reach.
func (l *layer) mergeEntries(entries ...entry) (changed bool) {
	changed = l.members.merge(entries, l.ticks)
	if changed {
		l.updateLinks()
		l.saveIfJoined()
	}
	self := &l.members.self
	for _, e := range entries {
		if e.valid() && e.Name == self.Name && e.supersedes(self) {
			l.refute(e)
		}
	}
	return changed
}

func (l *layer) mergeAndPublish(entries []entry) {
	changed := l.mergeEntries(entries...)
	if changed {
		l.publishReach()
	}
}

// refute answers an entry which says that this process is gone, or that another process has its name,
// by taking a higher version. The other process is most likely a predecessor that has stopped. If it
// refutes this one in turn, both are running, and the one that started later stops.
func (l *layer) refute(e entry) {
	self := &l.members.self
	if e.Process != self.Process && !e.Gone {
		if e.Refutes == self.Process && e.startedBefore(self) {
			refuse(l.port, "the server at %s is named %s too", e.Addr, e.Name)
			return
		}
		self.Refutes = e.Process
	}
	if l.opened && !self.Gone {
		l.renewLinks(e.Version)
	} else {
		self.Version = e.Version + 1
	}
}

// renewLinks gives the process new links to all its peers, and an entry above the given version.
func (l *layer) renewLinks(above uint64) {
	l.members.renewSelf(view.ID(randomID(l.port)), above+1, l.ticks)
	l.connecting = true
	l.renewedAt = l.ticks
	l.port.Log().Debug("opening links", "version", l.members.self.Version)
	l.updateLinks()
	l.saveIfJoined()
	l.sendHellos()
	l.publishReach()
}

// updateLinks has the reliable links follow the member list, and sends a handshake on each new one.
func (l *layer) updateLinks() {
	if !l.opened {
		return
	}
	linked := l.members.filter(func(p *peer) bool { return p.listed() && p.LinkID != 0 })
	links := layers.Peers{Self: l.members.self.LinkID}
	for _, p := range linked {
		links.Others = append(links.Others, p.asMember(p.LinkID))
	}
	stack.Down(l.port, links)
	for _, p := range linked {
		l.sendHandshake(p)
	}
}

// forget replaces a peer's entry by a tombstone, here and at every server in reach.
func (l *layer) forget(p *peer) {
	l.port.Log().Info("forgetting a server", "name", p.Name, "event", logevent.MeshForgetting)
	tombstone := p.entry
	tombstone.Gone = true
	l.mergeEntries(tombstone)
	l.broadcastEntry(tombstone)
	l.publishReach()
}

func (l *layer) onForget(e view.Forget) {
	p := l.members.byName(e.Name)
	running := e.Name == l.members.self.Name || (p != nil && p.inReach())
	var err error
	switch {
	case running:
		err = fmt.Errorf("%s is running; stop it first", e.Name)
	case p == nil || p.Gone:
		err = fmt.Errorf("%w named %s", view.ErrNoSuchServer, e.Name)
	default:
		l.forget(p)
	}
	stack.Up(l.port, view.Forgotten{Err: err})
}

// forgetLongAbsent forgets the servers in memory that have been absent for [Config].ForgetAfter. Only a
// majority does so, or the two sides of a partition would forget each other.
func (l *layer) forgetLongAbsent() {
	if l.store.durable || !l.members.reachesMajority() {
		return
	}
	for _, p := range l.members.filter((*peer).absent) {
		absentFor := time.Duration(l.ticks-p.lostAt) * l.timeouts.Tick
		if absentFor >= l.cfg.ForgetAfter {
			l.forget(p)
		}
	}
}

// forgetPredecessor forgets a server in memory whose address a server of another name has taken, since
// its process must have ended.
func (l *layer) forgetPredecessor(successor *entry) {
	if l.store.durable {
		return
	}
	predecessor := l.members.find(func(p *peer) bool {
		return p.absent() && p.Addr == successor.Addr && p.Name != successor.Name
	})
	if predecessor != nil {
		l.forget(predecessor)
	}
}
