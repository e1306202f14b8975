package layers

import (
	"slices"

	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// MaxLong bounds the message of a [Send] that goes through a mesh, which splits it.
const MaxLong = 160 << 20

// Reach travels up once the process belongs to a group without agreed views, and whenever
// it changes. Two processes may differ on who else is in reach, but each is in the
// other's reach or neither is, give or take the time that it takes them to notice.
type Reach struct {
	Group view.GroupID
	// Settings are the group's. They replace any that this process has left at the default.
	Settings stack.Settings
	// Level is the group's feature level, as in [view.View]. Servers learn of a rise at
	// different times, but only once all of them support the new level.
	Level int
	Self  Peer
	// Founder is set on the one process that has founded the group.
	Founder bool
	// Others are in reach, in the order of their names. The ID of each stands for one
	// unbroken session: its messages arrive exactly once and in order until a Reach lacks
	// that ID, and none arrives afterwards. A peer that comes back has a new ID.
	Others []Peer
	// Absent names the group's other servers, which may have state and may return.
	Absent []string
	// Pending is set while sessions are about to open. It is then too early to conclude that
	// the absent servers are lost.
	Pending bool
}

// Has reports whether id is one of the Others.
func (r *Reach) Has(id view.ID) bool {
	return slices.ContainsFunc(r.Others, func(p Peer) bool { return p.ID == id })
}

// A Peer is a process in reach. Its ID means something to this process only.
type Peer struct {
	view.Member
	// Service is where its clients connect, or empty.
	Service string
}

// Open travels down, after the first [Reach], when the layers above are ready for
// sessions. Until then nobody is in reach.
type Open struct{}

// Break travels down to end the session with a peer, at both ends. A new session follows.
type Break struct{ Peer view.ID }

// Clocked travels up once, before any other event that passes the clock's layer.
type Clocked struct{ Clock Clock }

// A Clock is a hybrid logical clock. Its stamps are nanoseconds since 1970 by the fastest
// clock in the group, or a little more. It never goes back, and is never behind the
// stamp at which a message that it has received was sent. Only handlers may use it.
type Clock interface {
	// Now returns the present stamp.
	Now() uint64
	// Take reserves n consecutive stamps, and returns the first. They are above every stamp
	// that the clock has given or seen.
	Take(n int) uint64
	// Witness moves the clock up to a stamp that has come by some other way.
	Witness(stamp uint64)
}
