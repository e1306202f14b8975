// Package view defines a group's members, its views and their quorums, and the events by which a
// membership layer reports them.
//
// A group is a set of processes that work together. A [View] is a numbered list of the processes
// that are in the group, on which they all agree. When a process joins, leaves or is taken for
// dead, the group decides the next view, and each process in it gets an [Installed] event.
//
// A process enters as a joiner. Once it has copied the group's state ([CaughtUp]), a later view
// lists it as a member, and it has a vote. Only a quorum of the members can decide the next view
// ([View.Quorum]), so two sides of a network partition cannot both go on. A process that learns of
// a view without it gets [Excluded], and joins again under a new [ID].
//
// [Status] tells the layers above whether the process can serve, and if not, why.
package view

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/pilha-go/pilha/stack"
)

const (
	// MaxMembers bounds a view, joiners included. Every member keeps a link
	// to every other.
	MaxMembers = 128
	// MaxName bounds the name of a member or a group, in bytes.
	MaxName = 128
)

// An ID is one incarnation of a member: it is drawn at random at each start
// and each time an excluded member rejoins, and is never zero.
type ID uint64

func (id ID) String() string { return fmt.Sprintf("%016x", uint64(id)) }

// A GroupID is drawn at random when a group is founded or forced.
type GroupID uint64

func (id GroupID) String() string { return ID(id).String() }

// A Member is a process in a group.
type Member struct {
	Name string
	ID   ID
	Addr netip.AddrPort
}

// CheckName says why name cannot be that of a member or a group. Names stand
// as single words in replies and logs.
func CheckName(name string) error {
	forbidden := func(r rune) bool { return unicode.IsSpace(r) || !unicode.IsPrint(r) }
	switch {
	case name == "":
		return errors.New("a name cannot be empty")
	case len(name) > MaxName:
		return fmt.Errorf("a name has at most %d bytes, not %d", MaxName, len(name))
	case !utf8.ValidString(name) || strings.ContainsFunc(name, forbidden):
		return fmt.Errorf("the name %q has a blank or a character that does not print", name)
	}
	return nil
}

// A View is an agreed list of a group's members. Its slices are shared: nobody
// may change them.
type View struct {
	Group  GroupID
	Number uint64 // 1 at the founding, and one more at each change
	// Members have the group's state and a vote. The oldest comes first. Only a group on disk
	// that is still at Level 1 puts its leader first, as the first release did.
	Members []Member
	// Joiners are admitted but have not caught up. They count in no quorum.
	Joiners []Member
	// Floor is how many Members the view needs in order to serve.
	Floor int
	// Settings are the group's. They replace any that this process has left at the default.
	Settings stack.Settings
	// Level is the group's feature level: 1 while any of its servers may be of the first
	// release, and then that of the earliest release among them. It never falls.
	Level int `msgpack:"-"`
	// LeaderID is set by a layer that elects its leader, if that is not the oldest member. Use
	// [View.Leader] to read it.
	LeaderID ID `msgpack:"-"`
}

// Leader returns the member that orders the group's messages, or the zero Member for the zero View.
// In memory that is the oldest member. On disk it is the one that Raft has elected.
func (v View) Leader() Member {
	if len(v.Members) == 0 {
		return Member{}
	}
	i := slices.IndexFunc(v.Members, func(m Member) bool { return m.ID == v.LeaderID })
	return v.Members[max(i, 0)]
}

// All returns the members, then the joiners.
func (v View) All() []Member { return slices.Concat(v.Members, v.Joiners) }

// IsMember reports whether id is one of the Members.
func (v View) IsMember(id ID) bool { return contains(v.Members, id) }

// IsJoiner reports whether id is one of the Joiners.
func (v View) IsJoiner(id ID) bool { return contains(v.Joiners, id) }

// Has reports whether id is a member or a joiner.
func (v View) Has(id ID) bool { return v.IsMember(id) || v.IsJoiner(id) }

func contains(members []Member, id ID) bool {
	return slices.ContainsFunc(members, func(m Member) bool { return m.ID == id })
}

// Serves reports whether the view has at least Floor members, and at least one.
func (v View) Serves() bool { return len(v.Members) >= max(v.Floor, 1) }

// Majority returns the least number of members that is more than half. Any
// majority shares a member with any quorum.
func (v View) Majority() int { return len(v.Members)/2 + 1 }

// Quorum reports whether the members for which in is true may decide the next
// view: they are a majority, or exactly half and include the oldest. Any two
// quorums share a member.
func (v View) Quorum(in func(ID) bool) bool {
	n := 0
	for _, m := range v.Members {
		if in(m.ID) {
			n++
		}
	}
	if n >= v.Majority() {
		return true
	}
	exactlyHalf := n > 0 && 2*n == len(v.Members)
	return exactlyHalf && in(v.Members[0].ID)
}

// String returns the number and the members' names, the leader's first: "view 4: a b c".
func (v View) String() string {
	var b strings.Builder
	fmt.Fprintf(&b, "view %d:", v.Number)
	if len(v.Members) == 0 {
		return b.String()
	}
	leader := v.Leader()
	b.WriteString(" " + leader.Name)
	for _, m := range v.Members {
		if m != leader {
			b.WriteString(" " + m.Name)
		}
	}
	return b.String()
}
