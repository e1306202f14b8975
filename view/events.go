package view

import (
	"errors"
	"net/netip"
	"strconv"
)

// Installed travels up when this process enters a view.
type Installed struct {
	View View
	Self Member
}

// Excluded travels up when this process learns that the group has gone on
// without it. What it had sent may or may not have been delivered to the
// others. Layers drop what they keep for the old incarnation: the process will
// come back as a joiner.
type Excluded struct {
	View View // the view that it learnt of
}

// CaughtUp travels down from the top of a joiner's stack when it is admitted.
// A layer that needs the group's state holds it back until it has that. When
// it reaches the membership layer, the joiner asks to become a member.
type CaughtUp struct{ Self ID }

// State says whether a process can serve.
type State int

// The states of a process.
const (
	Joining  State = iota // outside the group, or admitted and not yet a member
	Serving               // a member, with a quorum in reach
	Blocked               // a member of a view that has fewer members than its Floor
	Minority              // a member, with no quorum in reach
)

func (s State) String() string {
	names := [...]string{"joining", "serving", "blocked", "minority"}
	if s < 0 || int(s) >= len(names) {
		return "state" + strconv.Itoa(int(s))
	}
	return names[s]
}

// Status travels up whenever one of its fields changes. A process starts out
// as Joining.
type Status struct {
	Name   string // this process's
	Addr   netip.AddrPort
	State  State
	Reason string // why it is not serving, in words for an operator
	// Rival is a separate group of the same name that this process has met,
	// or zero. The two will not merge.
	Rival GroupID
	// Voters is how many servers have a vote in a group that keeps its state on
	// disk.
	Voters int
	// Absent names the other servers that have a vote but are in no view, or out of reach.
	Absent []string
	// Unreached says why this process cannot reach each of the servers that it lacks.
	Unreached []Unreached
}

// Unreached is a server that a process cannot reach.
type Unreached struct {
	Name string
	Why  string // in words for an operator
	// Refuses says that a server answers at that address, and has another key, group name or
	// wire version.
	Refuses bool
}

// Transfer travels up as the group's state comes in, for an operator to follow.
type Transfer struct {
	From         string // who sends it; empty if it is read from this process's disk
	Bytes, Total int64  // Total is zero if it is not known
	Done         bool   // it has ended, or been given up
}

// A Figure travels up when a number that an operator follows has changed. The servers show
// it in STATUS.
type Figure struct {
	Name  string // one word
	Value uint64
}

// Force travels down to ask that the group go on with the members in reach,
// although they are no quorum or are below the floor. Writes that only the
// others hold are lost, and if those others still serve there will be two
// groups. It is answered by one [Forced].
//
// It is refused while an absent server answers and refuses this one, since that server is not lost.
type Force struct {
	// Anyway overrides that refusal, for when unrelated servers have taken the lost servers' addresses.
	Anyway bool
}

// Forced travels up when a [Force] has taken effect, or with the reason why it
// has not.
type Forced struct{ Err error }

// Forget travels down to retire a server from a group that keeps its state on
// disk, where one that has stopped keeps its vote. It is answered by one
// [Forgotten].
type Forget struct{ Name string }

// Forgotten travels up when a [Forget] has taken effect, or with the reason why
// it has not.
type Forgotten struct{ Err error }

// ErrNoSuchServer is wrapped by the error of a [Forget] whose name is unknown.
var ErrNoSuchServer = errors.New("the group has no server")

// ErrUndecided is wrapped by the error of a request that may yet take effect.
var ErrUndecided = errors.New("the group has not decided")

// A RefusedError stops the stack of a process that its group will not admit.
type RefusedError struct {
	Reason    string
	Forgotten bool // it was a voter, and has been retired
}

func (e *RefusedError) Error() string { return "refused by the group: " + e.Reason }

// ErrNotLost is why a [Force] is refused while an absent server answers and refuses this one.
var ErrNotLost = errors.New("FORCE would make two groups, because absent servers answer")
