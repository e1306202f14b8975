package mesh

import (
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// Kinds of message on a link, each with what follows it. A message of the layers above that is sent
// whole has the kind [layers.Passing].
const (
	kindFirstPart = iota + 1 // the length of a long message, and its first part
	kindNextPart             // the next part
	kindCredit               // the cost of all the data that has arrived on the link
	kindHandshake            // the session's number, whether the sender is unconfirmed, and a handshake
	kindDigest               // the digest of the sender's member list
	kindEntries              // some entries of that list
	kindLevels               // levels; it is sent only to a peer whose handshake has had some
)

// A peer is another server of the group, or the tombstone of one.
type peer struct {
	entry
	link   link
	lostAt int // the tick since which the peer has been out of reach
}

// A link is the state that goes with one reliable link. It lasts until either end takes a new link ID,
// and carries one session after another.
type link struct {
	suspected bool // the layers below suspect the peer
	severed   bool // the layers below have closed the link for good

	// What the peer has last said of itself.
	levels    levels
	confirmed bool // the group knows of the peer, and so through the peer of this process

	session session
	out     outbox
	in      inbox
}

// A session is one unbroken stream of messages in both directions.
type session struct {
	number            uint64
	handshakeSent     bool
	handshakeReceived bool
	// id is the session's name for the layers above. It is zero until the session is open.
	id view.ID
	// memberListSeen is set once the peer has sent its whole member list. See [layer.raiseLevel].
	memberListSeen bool
}

// canOpen reports whether the session only lacks its ID.
func (s *session) canOpen() bool { return s.handshakeSent && s.handshakeReceived && s.id == 0 }

// A peer is in exactly one of three conditions: in reach, absent or gone.
func (p *peer) inReach() bool { return p.link.session.id != 0 }
func (p *peer) absent() bool  { return !p.inReach() && !p.Gone }
func (p *peer) listed() bool  { return !p.Gone }

// moveToSession ends the present session at the tick now, and begins the one of the given number.
// Data that waits to be sent, or has arrived only in part, is dropped.
func (p *peer) moveToSession(number uint64, now int) {
	if p.inReach() {
		p.lostAt = now
	}
	p.link.session = session{number: number}
	p.link.out.discard()
	p.link.in.discard()
}

// endSession moves to the next session.
func (p *peer) endSession(now int) { p.moveToSession(p.link.session.number+1, now) }

// send puts a message on the link at once, ahead of any data that waits for the window.
func (p *peer) send(port *stack.Port, msg stack.Message) {
	stack.Down(port, layers.Send{To: p.LinkID, Msg: msg})
}

// sendData sends as much of the waiting data as the window allows.
func (p *peer) sendData(port *stack.Port) {
	for p.link.out.ready() {
		p.send(port, p.link.out.take())
	}
}

// receiveData handles data of the given kind and cost, and passes up any message that it completes.
// Data of a session that has ended is dropped, but still credited, because the window is the link's.
func (p *peer) receiveData(port *stack.Port, kind uint64, msg stack.Message, cost int) {
	credit, due := p.link.in.count(cost)
	if due {
		p.send(port, codec.Header(kindCredit, credit))
	}
	if !p.inReach() {
		return
	}
	whole, complete := p.link.in.assemble(kind, msg)
	if complete {
		stack.Up(port, layers.Receive{From: p.link.session.id, Msg: whole})
	}
}

func (p *peer) receiveCredit(port *stack.Port, msg stack.Message) {
	credit, ok := msg.Pop()
	if ok && credit <= p.link.out.sent {
		p.link.out.credited = credit
		p.sendData(port)
	}
}

func (p *peer) sendEntries(port *stack.Port, entries []entry) {
	msg := codec.Encode(entries)
	msg.Push(kindEntries)
	p.send(port, msg)
}

func (p *peer) sendLevels(port *stack.Port, own levels) {
	msg := codec.Encode(own)
	msg.Push(kindLevels)
	p.send(port, msg)
}
