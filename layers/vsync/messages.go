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

// The kinds' numbers and the fields' encoded names are the wire format, which earlier releases
// share. Where a field has a name in its msgpack tag, that is its name on the wire.

// The kinds of message on reliable links. The kind is followed by the group and the number of the
// view that the message was sent in, and then by what the comment says.
const (
	kindCast         = iota + 1 // sequence number, safe, stable, and the message
	kindAck                     // sequence number
	kindWatermarks              // safe and stable
	kindRelay                   // the index of the cast's sender, sequence number, and the message
	kindMemberReport            // memberReport
	kindPrepare                 // prepare
	kindPromise                 // promise
	kindFlush                   // flush
	kindFlushed                 // ballot
	kindAccept                  // proposal
	kindAccepted                // ballot
	kindReject                  // ballot: the higher one that the sender has promised
	kindInstall                 // configuration
	kindLags                    // a number of bytes for each process of the view
	kindRepaid                  // how many bytes of the receiver's casts of earlier views the sender has taken in
)

// The kinds of datagram.
const (
	kindHello          = iota + membership.KindMemoryHello // hello
	kindJoinRequest                                        // joinRequest
	kindWitnessRequest                                     // witnessRequest
	kindWitnessReply                                       // witnessReply
)

// A ballot numbers an attempt to decide the next view. The zero ballot is below all others.
type ballot struct {
	Round uint64
	By    view.ID // the coordinator
}

func (b ballot) less(other ballot) bool {
	if b.Round != other.Round {
		return b.Round < other.Round
	}
	return b.By < other.By
}

// A prepare opens a ballot (phase 1a of Paxos).
type prepare struct {
	Ballot ballot
	Held   []uint64 // how many casts of each process the coordinator holds
	Force  bool     // the coordinator is carrying out a FORCE
}

// A promise answers a prepare (phase 1b). It follows relays of the casts that the coordinator lacks.
type promise struct {
	Ballot   ballot
	Held     []uint64  // how many casts of each process the sender holds
	Accepted *proposal // the last proposal that the sender has accepted, or nil
}

// A flush asks a process to confirm that it holds every cast up to the cut. It follows relays of
// the casts that the process lacks.
type flush struct {
	Ballot ballot
	Cut    []uint64
}

// A proposal is the value that a ballot tries to decide (phase 2a).
type proposal struct {
	Ballot ballot
	Value  configuration
}

// validProposalOrNil reports whether a proposal from the network is absent, or safe to work with.
func validProposalOrNil(p *proposal) bool { return p == nil || p.Value.valid() }

// A memberReport is what a process tells the rest of its view about itself. The latest one holds
// until the view ends. The zero report says that all is well, so a healthy view needs none.
type memberReport struct {
	Suspects []view.ID // the processes and witnesses that it suspects
	Wedged   bool      // it has been wedged for a while, so the view change needs a new coordinator
	Stuck    bool      // it has held the senders back for too long
	Leaving  bool      // it is shutting down, and has sent the casts that it must
	CaughtUp bool      // it is a joiner that has the group's state
	// Connectivity says what kind of view it could make as the coordinator.
	Connectivity connectivity `msgpack:"Outlook,omitempty"`
	// Supports is the highest feature level that it supports. It is set while the group's is lower.
	Supports level.Announcement `msgpack:",omitempty"`
	// Outsiders counts the processes outside any view that answer it. It is set while a member is stuck.
	Outsiders int `msgpack:",omitempty"`
}

// A hello tells a process that may share no view with the sender who the sender is, and what it
// knows of a group.
type hello struct {
	From     view.Member
	RunID    uint64             `msgpack:"Process"` // the same for all incarnations of the sender
	Serial   uint64             // counts the sender's hellos, which may overtake each other
	Answer   bool               // it answers a hello, and needs no answer itself
	Supports level.Announcement `msgpack:",omitempty"`

	// A sender that is in a view sets these three.
	Config       *configuration `msgpack:"Charter"`
	HasQuorum    bool           `msgpack:"Quorate"`         // it has a quorum in reach
	NeedsServers bool           `msgpack:"Short,omitempty"` // the group needs the servers outside the view

	// Witness is the incarnation under which the sender votes, if it is a witness. It may also be in
	// a view, under a new incarnation.
	Witness view.ID `msgpack:",omitempty"`

	// Position is how far the sender's state goes. Only a sender that is no member sets it.
	Position *statePosition `msgpack:"StateOf,omitempty"`

	// A sender that is outside any view sets the rest.
	LastConfig *configuration `msgpack:"Former"` // the latest that it knows of the group that excluded it
	Profile    stack.Settings
	Expect     int
	Ready      bool         // it has Expect processes in reach
	Attempt    view.GroupID // the bootstrap attempt that it leads
	Promise    view.GroupID // the bootstrap attempt that it has promised itself to
	Unseeded   bool         `msgpack:"Founder"` // it was started without seeds
}

// valid reports whether a hello from the network is safe to work with.
func (h *hello) valid() bool {
	return validMember(h.From) && validOrNil(h.Config) && validOrNil(h.LastConfig)
}

// isFromMember reports whether the sender is a member of a view, and not a joiner or outside.
func (h *hello) isFromMember() bool { return h.Config != nil && h.Config.View.IsMember(h.From.ID) }

// latestConfig returns the latest configuration that the sender knows of, or nil. It ignores one of
// a level that the sender does not support, because the sender has dropped fields of it.
func (h *hello) latestConfig() *configuration {
	config := cmp.Or(h.Config, h.LastConfig)
	if config == nil || config.level() > h.Supports.Level() {
		return nil
	}
	return config
}

// A joinRequest asks for admission to the view that follows view Number of Group. The sender
// repeats it at each tick.
type joinRequest struct {
	From     view.Member
	Group    view.GroupID
	Number   uint64
	Profile  stack.Settings
	Expect   int
	Unseeded bool               `msgpack:"Founder"` // the sender was started without seeds
	Supports level.Announcement `msgpack:",omitempty"`
	// Reaches, if set, has the only addresses that the sender reaches. Otherwise the sender reaches
	// the whole view.
	Reaches []netip.AddrPort `msgpack:",omitempty"`

	heardAt int // the receiver's tick at which it arrived; not sent
}

// valid reports whether a request from the network is safe to work with.
func (r *joinRequest) valid() bool { return validMember(r.From) && validExpect(r.Expect) }

func (r *joinRequest) reaches(addr netip.AddrPort) bool {
	return len(r.Reaches) == 0 || slices.Contains(r.Reaches, addr)
}

// clashes reports whether the sender and m cannot be in one view.
func (r *joinRequest) clashes(m view.Member) bool {
	return m.ID == r.From.ID || m.Name == r.From.Name || m.Addr == r.From.Addr
}

// A witnessRequest is a prepare or, with a Value, a proposal, addressed to a witness. It is about
// the view change that ends view Number of Group.
type witnessRequest struct {
	Group   view.GroupID
	Number  uint64
	Witness view.ID
	Ballot  ballot
	Value   *configuration
	// Current is the configuration of view Number. The request makes the witness forget its vote on
	// the change that led there, so it must be able to tell the outcome to members that still ask.
	Current configuration
}

// A witnessReply tells the state of a witness's vote, after it has handled a witnessRequest.
type witnessReply struct {
	Group    view.GroupID
	Number   uint64
	Witness  view.ID
	Promised ballot
	Accepted *proposal
}
