package mesh

import (
	"fmt"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A handshake opens a session. The fields of both its parts are encoded side by side.
type handshake struct {
	entry
	levels
}

// sendHandshake sends the handshake of the present session, unless it has been sent or the peer is suspected.
func (l *layer) sendHandshake(p *peer) {
	session := &p.link.session
	if session.handshakeSent || p.link.suspected {
		return
	}
	session.handshakeSent = true
	msg := codec.Encode(handshake{entry: l.members.self, levels: l.upgrade.levels(l.group.level())})
	codec.Push(&msg, kindHandshake, session.number, codec.Flag(l.unconfirmed))
	p.send(l.port, msg)
}

func (l *layer) onHandshake(from view.ID, msg stack.Message) {
	number, _ := msg.Pop()
	unconfirmed, _ := msg.Pop()
	h, err := codec.Decode[handshake](msg)
	sender := &h.entry
	if err != nil || !sender.valid() || sender.LinkID != from {
		return
	}
	if h.Supports.Level() < l.group.level() {
		l.upgrade.warnOfEarlierRelease(l.port, sender.Name, l.group.level())
		return
	}

	changed := l.mergeEntries(*sender)
	p := l.members.byLink(from)
	if p == nil {
		// The member list does not have the sender on this link. A sender that hears of a later entry
		// refutes it, and sends a new handshake.
		if changed { // the sender has said that it is gone
			l.publishReach()
		}
		l.sendHello(sender.Addr, hello{Members: l.members.correction(sender)})
		return
	}

	l.onLevels(p, h.levels)
	if number > p.link.session.number {
		p.moveToSession(number, l.ticks)
	}
	if number == p.link.session.number {
		p.link.session.handshakeReceived = true
	}
	p.link.confirmed = unconfirmed == 0
	l.advanceSession(p)
	l.forgetPredecessor(sender)
}

// advanceSession sends this end's handshake if it may, and opens the session if the peer has sent its own.
func (l *layer) advanceSession(p *peer) {
	l.sendHandshake(p)
	if p.link.session.canOpen() {
		l.lastSessionID++
		p.link.session.id = l.lastSessionID
		l.port.Log().Debug("a session has opened", "with", p.Name)
	}
	if p.inReach() && p.link.confirmed {
		l.confirm()
	}
	l.publishReach()
}

func (l *layer) restartSession(p *peer) {
	p.endSession(l.ticks)
	l.advanceSession(p)
}

// confirm records that the group knows of this process, which lets a newcomer start work. Before that,
// nobody would count the newcomer as absent, or wait for the writes that it has taken.
func (l *layer) confirm() {
	if !l.unconfirmed {
		return
	}
	l.unconfirmed = false
	l.saveIfJoined()

	// Other newcomers may be waiting to hear from a confirmed server, so repeat the handshakes.
	for _, p := range l.members.peers {
		if p.link.session.handshakeSent {
			p.link.session.handshakeSent = false
			l.sendHandshake(p)
		}
	}
}

func (l *layer) onSuspicion(e layers.Suspicion) {
	p := l.members.byLink(e.Peer)
	if p == nil {
		return
	}
	p.link.suspected = e.Suspected
	if e.Suspected {
		p.endSession(l.ticks)
	}
	l.advanceSession(p)
}

func (l *layer) onSend(e layers.Send) {
	length := e.Msg.Len()
	if length > layers.MaxLong {
		l.port.Fail(fmt.Errorf("a message of %d bytes is over the limit of %d", length, layers.MaxLong))
		return
	}
	p := l.members.bySession(e.To)
	if p == nil {
		return // the session has ended
	}
	if !p.link.out.hasRoomFor(length) {
		l.port.Log().Warn("too much is waiting for a peer; starting afresh with it", "peer", p.Name)
		l.restartSession(p)
		return
	}
	p.link.out.add(e.Msg)
	p.sendData(l.port)
}

func (l *layer) onReceive(e layers.Receive) {
	cost := codec.Cost(&e.Msg) // with the kind, as the sender has counted it
	kind, ok := e.Msg.Pop()
	if !ok {
		return
	}
	if kind == kindHandshake && l.opened {
		l.onHandshake(e.From, e.Msg)
		return
	}
	p := l.members.byLink(e.From)
	if p == nil {
		return
	}

	switch kind {
	case layers.Passing, kindFirstPart, kindNextPart:
		p.receiveData(l.port, kind, e.Msg, cost)
	case kindCredit:
		p.receiveCredit(l.port, e.Msg)
	case kindLevels:
		if theirs, err := codec.Decode[levels](e.Msg); err == nil {
			l.onLevels(p, theirs)
		}
	case kindDigest:
		digest, _ := e.Msg.Pop()
		if digest != l.members.digest() {
			p.sendEntries(l.port, l.members.entries())
		}
	case kindEntries:
		if entries, err := codec.Decode[[]entry](e.Msg); err == nil {
			l.mergeAndPublish(entries)
		}
	}
}
