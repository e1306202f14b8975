package mesh

import (
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/stack"
)

// The feature level is part of the settings. With nobody to decide for all, it rises in two steps.
// A server that sees every other support a higher level stores that level, after which an earlier
// release refuses its storage. A server that sees every other to have stored it raises the level,
// and the rest take that from anyone. So a server that has stored a level admits no earlier release, and
// those that it admits store that level too.

// levels is what a process says about itself to its peers.
type levels struct {
	Supports level.Announcement `msgpack:",omitempty"`
	Stored   level.Announcement `msgpack:",omitempty"`
	Level    level.Announcement `msgpack:",omitempty"` // the group's
}

// upgrade is this process's part in raising the level.
type upgrade struct {
	supported int
	// toStore is the level that the next commit stores, storing that of the commit under way,
	// and stored that of the last.
	toStore, storing, stored int
	older                    level.Older
	olderReminder            membership.Reminder
}

func (l *layer) level() int { return level.Of(l.settings) }

func (l *layer) ownLevels() levels {
	return levels{level.Announce(l.supported), level.Announce(l.stored), level.Announce(l.level())}
}

// raiseLevel takes the next step, if every server of the group is there to agree.
func (l *layer) raiseLevel() {
	if l.level() >= l.supported || l.pending || l.stranger {
		return
	}
	supported, stored := l.supported, l.stored
	for _, s := range l.peers {
		if s.inReach() {
			l.noteRelease(s.Name, s.levels.Supports)
			supported = min(supported, s.levels.Supports.Level())
			stored = min(stored, s.levels.Stored.Level())
		}
	}
	// A server in memory that stops cleanly leaves no entry behind.
	tooFew := !l.durable && l.count((*peer).listed)+1 < l.cfg.Expect
	switch {
	case l.count((*peer).absent) > 0, tooFew:
		l.forgetRosters()
	case stored > l.level():
		l.adoptLevel(stored)
	case supported > l.toStore && !l.older.Any(l.ticks):
		if l.askForRosters() == 0 {
			l.storeLevel(supported)
		}
	default:
		l.forgetRosters()
	}
}

// forgetRosters is for a process that cannot take the next step yet. By the time that it can, the
// peers may know of more servers.
func (l *layer) forgetRosters() {
	for _, s := range l.peers {
		s.rosterSeen = false
	}
}

// askForRosters asks the peers whose whole rosters this process has yet to see, and returns how many
// they are. Any one may know of a server that joined while the others were down.
func (l *layer) askForRosters() (asked int) {
	for _, s := range l.peers {
		if s.inReach() && !s.rosterSeen {
			l.greet(s.Addr, greeting{Wants: true})
			asked++
		}
	}
	return asked
}

func (l *layer) noteRelease(name string, supports level.Announcement) {
	l.older.Meet(name, supports.Level() < l.supported, l.ticks+l.timeouts.Return)
}

func (l *layer) storeLevel(wanted int) {
	if wanted <= l.toStore {
		return
	}
	l.toStore = wanted
	if l.durable {
		l.port.Log().Info(level.Storing, "level", wanted, "place", l.place)
		l.write()
	} else {
		l.onLevelStored(wanted)
	}
}

func (l *layer) onLevelStored(stored int) {
	if stored > l.stored {
		l.stored = stored
		l.shareLevels()
	}
}

// adoptLevel takes in that the group has reached a level.
func (l *layer) adoptLevel(reached int) {
	// The simulator's model of the first release must not notice, as the real one does not.
	if reached <= l.level() || l.supported == level.First {
		return
	}
	settings := level.Mark(l.settings, reached)
	if objection := level.Objection(settings, l.supported); objection != "" {
		l.refuse("%s", objection)
		return
	}
	l.port.Log().Info("the group's feature level has risen", "level", reached)
	l.settings = settings
	l.storeLevel(reached)
	l.save()
	l.shareLevels()
	for _, s := range l.peers {
		if s.heard && l.turnAway(s.Name, s.levels.Supports) {
			l.moveOn(s, s.session+1)
		}
	}
	if l.admitted {
		l.publish()
	}
}

// shareLevels tells the peers that can read it. The others hear in the next hello.
func (l *layer) shareLevels() {
	for _, s := range l.peers {
		if s.levels.Supports.Level() > level.First {
			l.sendLevels(s)
		}
	}
}

func (l *layer) sendLevels(s *peer) {
	msg := codec.Encode(l.ownLevels())
	msg.Push(kindLevels)
	l.transmit(s, msg)
}

func (l *layer) onLevels(s *peer, msg stack.Message) {
	if theirs, err := codec.Decode[levels](msg); err == nil {
		l.takeLevels(s, theirs)
	}
}

// takeLevels takes in a peer's word. The first also shows that the peer can read this process's,
// which may have changed since its hello.
func (l *layer) takeLevels(s *peer, theirs levels) {
	first := s.levels == levels{}
	s.levels = theirs
	l.adoptLevel(theirs.Level.Level())
	if first && theirs.Supports.Level() > level.First && theirs.Level.Level() < l.supported {
		l.sendLevels(s)
	}
}

// turnAway reports whether a server is of a release that is too early for the group. Such a
// server normally refuses the group by itself, unless it had joined without the group knowing.
func (l *layer) turnAway(name string, supports level.Announcement) bool {
	if supports.Level() >= l.level() {
		return false
	}
	if l.olderReminder.Due(l.port.Now()) {
		l.port.Log().Error("a server of an earlier release takes itself for a member, and is kept apart; "+
			"stop it, and upgrade it", "server", name, "level", l.level())
	}
	return true
}
