package mesh

import (
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/stack"
)

// levels is what a process tells its peers about feature levels.
type levels struct {
	Supports level.Announcement `msgpack:",omitempty"`
	Stored   level.Announcement `msgpack:",omitempty"`
	Level    level.Announcement `msgpack:",omitempty"` // the group's
}

// understood reports whether the process that has sent these can read a message of kindLevels. The
// first release cannot.
func (v levels) understood() bool { return v.Supports.Level() > level.First }

// An upgrade is this process's progress in raising the feature level.
type upgrade struct {
	supported int // the highest level that this release supports
	toStore   int // the level that the next commit stores
	stored    int // the level that the last commit has stored

	older    level.Older // the processes of an earlier release that have been met lately
	reminder membership.Reminder
}

func newUpgrade() upgrade {
	return upgrade{supported: level.Latest, toStore: level.First, stored: level.First}
}

// levels returns what this process tells its peers, in a group at the given level.
func (u *upgrade) levels(groupLevel int) levels {
	return levels{
		Supports: level.Announce(u.supported),
		Stored:   level.Announce(u.stored),
		Level:    level.Announce(groupLevel),
	}
}

// noteRelease remembers, until the given tick, whether a server is of an earlier release.
func (u *upgrade) noteRelease(name string, supports level.Announcement, until int) {
	u.older.Meet(name, supports.Level() < u.supported, until)
}

// common returns the highest level that this process and all the peers support, and the highest that
// they have all stored.
func (u *upgrade) common(peers []*peer) (supported, stored int) {
	supported = u.supported
	stored = u.stored
	for _, p := range peers {
		supported = min(supported, p.link.levels.Supports.Level())
		stored = min(stored, p.link.levels.Stored.Level())
	}
	return supported, stored
}

// share sends this process's levels to the peers that can read them. The others get them in the next
// handshake.
func (u *upgrade) share(port *stack.Port, peers []*peer, groupLevel int) {
	for _, p := range peers {
		if p.link.levels.understood() {
			p.sendLevels(port, u.levels(groupLevel))
		}
	}
}

// warnOfEarlierRelease tells the operator of a server that does not support the group's level. Such a
// server normally refuses the group by itself, unless it had joined without the group knowing.
func (u *upgrade) warnOfEarlierRelease(port *stack.Port, name string, groupLevel int) {
	due := u.reminder.Due(port.Now())
	if due {
		port.Log().Error("a server of an earlier release takes itself for a member, and is kept apart; "+
			"stop it, and upgrade it", "server", name, "level", groupLevel)
	}
}
