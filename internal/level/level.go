// Package level is the feature level, which lets two releases share a group.
//
// Each process announces the highest level that it supports, in fields that the first release
// ignores. A group's level rises once all its servers support a higher one, and never falls.
// Until then nobody sends or stores anything that the earlier release cannot read.
package level

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/pilha-go/pilha/stack"
)

const (
	// First is the level of the first release, which announces none.
	First = 1
	// Latest is the highest level that this release supports.
	Latest = 2
)

// The level that each feature needs.
const (
	// Witnesses: in vsync, an excluded server keeps its vote, and members choose a view that serves.
	Witnesses = 2
	// Tail: a member of a sequencer's group that was excluded fetches only what it has missed.
	Tail = 2
	// Debts: in vsync, a hold on the senders lasts across a view change.
	Debts = 2
	// OldestFirst: a Raft configuration names its leader, and lists the members by age.
	OldestFirst = 2
	// Requests: the members of a group.Group ask each other, and ask each other to pause.
	Requests = 2
	// Rosters: a group.Replica puts the members of each view into the total order.
	Rosters = 2
	// SyncedInView: a Raft leader's heartbeats say how far all in the view have synced the log.
	SyncedInView = 2
	// LoanRenewal: a server that copies a Raft snapshot tells the source at every tick that it still does.
	LoanRenewal = 2
	// EarlyAnswers: a Raft follower with a slow disk answers an append at once, with what it has synced before.
	EarlyAnswers = 2
)

// Storing is what a server logs when it stores a higher level, after which it cannot be downgraded.
const Storing = "storing a new feature level; the earlier release can no longer use this server's data"

// A Limit travels up from the simulator, before any other event, to have a process behave as an
// earlier release.
type Limit struct{ Level int }

// An Announcement is the highest level that a process supports, as it is sent. It is zero for
// First, so that a field which omits zero leaves the first release's messages as they are.
type Announcement int

// Announce returns the announcement of a level.
func Announce(level int) Announcement {
	if level == First {
		return 0
	}
	return Announcement(level)
}

// Level returns the level that is announced.
func (a Announcement) Level() int { return max(int(a), First) }

// A level above First is sent and stored as a mark: an extra setting, in front of the group's
// others. The mark has the same name as the setting that lists the layers. The first release keeps
// the mark intact and reads it in place of that list, so it refuses the group in a sentence that
// quotes the mark.
const (
	markName   = "stack"
	markPrefix = "feature level "
	markSuffix = ", which needs a later release"
)

// Mark returns the settings of a group at the given level.
func Mark(settings stack.Settings, level int) stack.Settings {
	settings = Unmark(settings)
	if level == First {
		return settings
	}
	mark := stack.Setting{Name: markName, Value: markPrefix + strconv.Itoa(level) + markSuffix}
	return slices.Concat(stack.Settings{mark}, settings)
}

// Of returns the level of a group with the given settings.
func Of(settings stack.Settings) int {
	if len(settings) == 0 || settings[0].Name != markName {
		return First
	}
	number, hasPrefix := strings.CutPrefix(settings[0].Value, markPrefix)
	number, hasSuffix := strings.CutSuffix(number, markSuffix)
	if !hasPrefix || !hasSuffix {
		return First
	}
	level, _ := strconv.Atoi(number) // zero if it is no number
	return max(level, First)
}

// Unmark returns a group's settings as its layers have declared them.
func Unmark(settings stack.Settings) stack.Settings {
	if Of(settings) == First {
		return settings
	}
	return settings[1:]
}

// Objection says why a process that supports levels up to the given one cannot join a group with
// those settings, or returns "".
func Objection(settings stack.Settings, supported int) string {
	if Of(settings) <= supported {
		return ""
	}
	return fmt.Sprintf("the group is at feature level %d, and this release supports up to %d; upgrade this server",
		Of(settings), supported)
}
