package mesh

import (
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/logevent"
)

// The feature level is part of the group's settings. No server decides for all, so it rises in two steps.
//
//  1. A server that sees every other support a higher level stores that level. From then on an earlier
//     release refuses the server's storage, the server admits no earlier release, and those that it
//     does admit store the level too.
//  2. A server that sees that every other has stored the level raises the group's level. The rest adopt
//     the new level from any server that has it.

// raiseLevel takes the next step, if every server of the group is there to agree.
func (l *layer) raiseLevel() {
	if l.group.level() >= l.upgrade.supported || l.connecting || l.unconfirmed {
		return
	}
	inReach := l.members.filter((*peer).inReach)
	for _, p := range inReach {
		l.upgrade.noteRelease(p.Name, p.link.levels.Supports, l.ticks+l.timeouts.Return)
	}
	allSupport, allStored := l.upgrade.common(inReach)

	// A server in memory that stops cleanly leaves only a tombstone, so it is missed by counting.
	tooFew := !l.store.durable && l.members.count((*peer).listed)+1 < l.cfg.Expect
	allPresent := l.members.count((*peer).absent) == 0 && !tooFew

	switch {
	case allPresent && allStored > l.group.level():
		l.adoptLevel(allStored)
	case allPresent && allSupport > l.upgrade.toStore && !l.upgrade.older.Any(l.ticks):
		l.storeLevelOnceListsAreSeen(allSupport, inReach)
	default:
		// By the time that this process can take a step, its peers may know of more servers.
		for _, p := range l.members.peers {
			p.link.session.memberListSeen = false
		}
	}
}

// storeLevelOnceListsAreSeen stores a level if each of the peers has sent its whole member list, and
// otherwise asks for the lists. Any one peer may know of a server that joined while the others were down.
func (l *layer) storeLevelOnceListsAreSeen(wanted int, peers []*peer) {
	allSeen := true
	for _, p := range peers {
		if !p.link.session.memberListSeen {
			l.sendHello(p.Addr, hello{WantsMembers: true})
			allSeen = false
		}
	}
	if allSeen {
		l.storeLevel(wanted)
	}
}

func (l *layer) storeLevel(wanted int) {
	if wanted <= l.upgrade.toStore {
		return
	}
	l.upgrade.toStore = wanted
	if !l.store.durable {
		l.onLevelStored(wanted)
		return
	}
	l.port.Log().Info(level.Storing, "level", wanted, "place", l.store.place, "event", logevent.MeshStoringLevel)
	l.save()
}

func (l *layer) onLevelStored(stored int) {
	if stored > l.upgrade.stored {
		l.upgrade.stored = stored
		l.upgrade.share(l.port, l.members.peers, l.group.level())
	}
}

// adoptLevel handles the news that the group has reached a level.
func (l *layer) adoptLevel(reached int) {
	// The real first release takes no notice of levels, so the simulator's model of it must not either.
	if reached <= l.group.level() || l.upgrade.supported == level.First {
		return
	}
	settings := level.Mark(l.group.settings, reached)
	if objection := level.Objection(settings, l.upgrade.supported); objection != "" {
		refuse(l.port, "%s", objection)
		return
	}
	l.port.Log().Info("the group's feature level has risen", "level", reached, "event", logevent.MeshLevelRisen)
	l.group.settings = settings
	l.storeLevel(reached)
	l.saveIfJoined()
	l.upgrade.share(l.port, l.members.peers, reached)

	for _, p := range l.members.peers {
		if p.link.session.handshakeReceived && p.link.levels.Supports.Level() < reached {
			l.upgrade.warnOfEarlierRelease(l.port, p.Name, reached)
			p.endSession(l.ticks)
		}
	}
	if l.joined {
		l.publishReach()
	}
}

// onLevels handles a peer's levels, which come in its handshake or by themselves.
func (l *layer) onLevels(p *peer, theirs levels) {
	first := p.link.levels == levels{}
	p.link.levels = theirs
	l.adoptLevel(theirs.Level.Level())

	// This process's levels may have changed since its own handshake, and it could not send them before
	// it knew that the peer can read them.
	mayRise := theirs.Level.Level() < l.upgrade.supported
	if first && theirs.understood() && mayRise {
		p.sendLevels(l.port, l.upgrade.levels(l.group.level()))
	}
}
