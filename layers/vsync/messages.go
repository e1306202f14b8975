package vsync

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// Kinds of message on reliable links. Each goes on with the group and the
// number of the view that it was sent in.
const (
	kindCast     = iota + 1 // then seq, safe, stable and the message
	kindAck                 // then seq
	kindMarks               // then safe and stable
	kindRelay               // then the sender's index, seq and the message
	kindStanding            // standing
	kindPrepare             // prepare
	kindReport              // report
	kindFlush               // flush
	kindFlushed             // ballot
	kindAccept              // proposal
	kindAccepted            // ballot
	kindOutbid              // ballot: the higher one that the sender has promised
	kindInstall             // charter
	kindLags                // bytes, for each process of the view
)

// Kinds of datagram.
const (
	kindGreeting   = iota + membership.KindMemoryGreeting // greeting
	kindRequest                                           // request
	kindPoll                                              // poll
	kindPollAnswer                                        // pollAnswer
)

// A charter is what a view change decides: the next view, and what else its
// members must agree on.
type charter struct {
	View view.View
	// Cut ends the view before. It holds, for each of that view's processes, how
	// many of its casts are delivered.
	Cut    []uint64
	Expect int
	// Founders are the addresses of processes that were started without seeds.
	// One that restarts must hear from the group before it founds another.
	Founders []netip.AddrPort
	// Parent is the group that this one was forced from. Those who were left
	// behind in its views up to ParentView give it up and join this one.
	Parent     view.GroupID
	ParentView uint64
	// Witnesses vote on the next view, with the members.
	Witnesses []view.Member `msgpack:",omitempty"`
}

// published returns the view as the layers above see it.
func (c *charter) published() view.View {
	v := c.View
	v.Level, v.Settings = level.Of(v.Settings), level.Unmark(v.Settings)
	return v
}

// valid reports whether a charter from the network is safe to work with.
func (c *charter) valid() bool {
	all := c.View.All()
	if c.View.Group == 0 || c.View.Number == 0 || len(c.View.Members) == 0 || len(all) > view.MaxMembers ||
		c.Expect < 0 || c.Expect > view.MaxMembers || len(c.Founders) > maxFounders || len(c.Cut) > view.MaxMembers {
		return false
	}
	if len(c.Witnesses) > c.Expect {
		return false
	}
	seen := make(map[view.ID]bool, len(all))
	for _, m := range append(all, c.Witnesses...) {
		if !validMember(m) || seen[m.ID] {
			return false
		}
		seen[m.ID] = true
	}
	return true
}

func validMember(m view.Member) bool {
	return m.ID != 0 && m.Addr.IsValid() && view.CheckName(m.Name) == nil
}

// A stateMark says how far a process's state goes: into which view, and how many casts into that.
type stateMark struct {
	Group     view.GroupID
	Number    uint64
	Delivered uint64
}

// before compares two marks of one group.
func (m *stateMark) before(o *stateMark) bool {
	return cmp.Or(cmp.Compare(m.Number, o.Number), cmp.Compare(m.Delivered, o.Delivered)) < 0
}

// A ballot numbers an attempt to decide. The zero ballot is below all others.
type ballot struct {
	Round uint64
	By    view.ID
}

func (b ballot) less(o ballot) bool {
	return cmp.Or(cmp.Compare(b.Round, o.Round), cmp.Compare(b.By, o.By)) < 0
}

type proposal struct {
	Ballot ballot
	Value  charter
}

type prepare struct {
	Ballot ballot
	Held   []uint64
	Force  bool
}

type report struct {
	Ballot   ballot
	Held     []uint64
	Accepted *proposal
}

type flush struct {
	Ballot ballot
	Cut    []uint64
}

// A standing is what a process tells the rest of its view about itself. The
// latest one holds until the view ends.
type standing struct {
	Suspects []view.ID // witnesses too
	Wedged   bool      // for a while, so the view change needs a new coordinator
	Stuck    bool      // it has held the senders back for too long
	Leaving  bool
	CaughtUp bool
	// Outlook is the best until it is said to be worse, so a healthy view needs no standings.
	Outlook outlook `msgpack:",omitempty"`
	// Supports is set while the group's level is lower.
	Supports level.Announcement `msgpack:",omitempty"`
}

type greeting struct {
	From     view.Member
	Process  uint64 // the same for all incarnations of a process
	Serial   uint64 // counts its greetings, which may overtake each other
	Answer   bool
	Supports level.Announcement `msgpack:",omitempty"`

	// From a process in a view.
	Charter *charter
	Quorate bool
	Short   bool `msgpack:",omitempty"` // it needs the servers outside the view

	// From a witness, in a view or not: the incarnation under which it votes.
	Witness view.ID `msgpack:",omitempty"`

	// From a process that is no member: how far its state goes.
	StateOf *stateMark `msgpack:",omitempty"`

	// From a process outside.
	Former  *charter // the latest that it knows of the group that excluded it
	Profile stack.Settings
	Expect  int
	Ready   bool         // it has Expect processes in reach
	Attempt view.GroupID // the founding that it leads
	Promise view.GroupID // the founding that it is promised to
	Founder bool         // it was started without seeds
}

// A request asks for admission to the view that follows the one named. It is repeated at each tick.
type request struct {
	From     view.Member
	Group    view.GroupID
	Number   uint64
	Profile  stack.Settings
	Expect   int
	Founder  bool
	Supports level.Announcement `msgpack:",omitempty"`
	// Reaches, if set, has the only addresses that the sender reaches. Otherwise it reaches
	// the whole view.
	Reaches []netip.AddrPort `msgpack:",omitempty"`

	heardAt int // in the receiver's ticks
}

func (r *request) reaches(addr netip.AddrPort) bool {
	return len(r.Reaches) == 0 || slices.Contains(r.Reaches, addr)
}

func (r *request) clashes(m view.Member) bool {
	return m.ID == r.From.ID || m.Name == r.From.Name || m.Addr == r.From.Addr
}
