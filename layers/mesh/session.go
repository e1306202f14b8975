package mesh

import (
	"fmt"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// Kinds of message on a link, after [layers.Passing] for a whole one of the layers above.
const (
	kindFirst   = iota + 1 // then the length of a long message, and its first part
	kindMore               // then its next part
	kindCredit             // then the cost of all such messages that have arrived
	kindHello              // then the session's number, whether the sender is a stranger, and a hello
	kindDigest             // then that of the sender's roster
	kindEntries            // then some of it
	kindLevels             // then levels; only for a peer whose hello has had some
)

const (
	// window bounds what a link has been given and the peer has not credited; it may be
	// passed by one part. It keeps the link's own backlog small.
	window = 8 << 20
	// maxQueued bounds what waits for the window. Beyond it, the session is broken off.
	maxQueued = 1 << 30
)

// A hello opens a session.
type hello struct {
	entry
	levels
}

// A link is the state that goes with one reliable link.
type link struct {
	suspected, severed bool
	levels             levels // as the peer has last said
	rosterSeen         bool   // all of the peer's

	session uint64  // this end's number
	said    bool    // hello, with that number
	heard   bool    // the same
	vouches bool    // the group knows of the peer, and so through it of this process
	open    view.ID // the session's name for the layers above, or zero

	queue          queue.Queue[stack.Message]
	queued         int
	sent, credited uint64
	arrived, told  uint64
	long           []byte // its capacity is the whole message's length
}

func (l *layer) transmit(s *peer, msg stack.Message) {
	stack.Down(l.port, layers.Send{To: s.Link, Msg: msg})
}

func (l *layer) sayHello(s *peer) {
	if s.said || s.suspected {
		return
	}
	s.said = true
	msg := codec.Encode(hello{l.self, l.ownLevels()})
	codec.Push(&msg, kindHello, s.session, codec.Flag(l.stranger))
	l.transmit(s, msg)
}

// moveOn ends the session, if it is open, in favour of the given one.
func (l *layer) moveOn(s *peer, session uint64) {
	if s.inReach() {
		s.lostAt = l.ticks
	}
	s.session, s.said, s.heard, s.open = session, false, false, 0
	s.queue, s.queued, s.long = queue.Queue[stack.Message]{}, 0, nil
	s.rosterSeen = false
}

// advance says hello if it may, and opens the session if the peer has too.
func (l *layer) advance(s *peer) {
	if l.sayHello(s); s.said && s.heard && s.open == 0 {
		l.sessions++
		s.open = l.sessions
		l.port.Log().Debug("a session has opened", "with", s.Name)
	}
	if s.inReach() && s.vouches {
		l.beKnown()
	}
	l.publish()
}

func (l *layer) startAfresh(s *peer) {
	l.moveOn(s, s.session+1)
	l.advance(s)
}

func (l *layer) session(id view.ID) *peer {
	return l.find(func(s *peer) bool { return s.open == id && s.inReach() })
}

func (l *layer) linked(id view.ID) *peer {
	return l.find(func(s *peer) bool { return s.Link == id && !s.Gone })
}

func (l *layer) onSuspicion(e layers.Suspicion) {
	if s := l.linked(e.Peer); s != nil {
		if s.suspected = e.Suspected; e.Suspected {
			l.moveOn(s, s.session+1)
		}
		l.advance(s)
	}
}

func (l *layer) onSevered(e layers.Severed) {
	if s := l.linked(e.Peer); s != nil {
		s.severed = true
	}
}

func (l *layer) onHello(from view.ID, msg stack.Message) {
	session, _ := msg.Pop()
	stranger, _ := msg.Pop()
	h, err := codec.Decode[hello](msg)
	e := h.entry
	if err != nil || !e.valid() || e.Link != from {
		return
	}
	if l.turnAway(e.Name, h.Supports) {
		return
	}
	changed := l.merge(e)
	s := l.linked(from)
	if s == nil {
		if changed { // it has gone
			l.publish()
		}
		l.greet(e.Addr, greeting{Roster: l.newer(&e)}) // so that it refutes, and says hello afresh
		return
	}
	l.takeLevels(s, h.levels)
	if session > s.session {
		l.moveOn(s, session)
	}
	s.heard, s.vouches = s.heard || session == s.session, stranger == 0
	l.advance(s)
	l.succeed(&e)
}

// newer returns the entry that outdates e, if there is one.
func (l *layer) newer(e *entry) []entry {
	if s := l.named(e.Name); s != nil && s.supersedes(e) {
		return []entry{s.entry}
	} else if e.Name == l.self.Name {
		return []entry{l.self}
	}
	return nil
}

func (l *layer) onSend(e layers.Send) {
	s, size := l.session(e.To), e.Msg.Len()
	switch {
	case size > layers.MaxLong:
		l.port.Fail(fmt.Errorf("a message of %d bytes is over the limit of %d", size, layers.MaxLong))
	case s == nil:
	case s.queued+2*size > maxQueued:
		l.port.Log().Warn("too much is waiting for a peer; starting afresh with it", "peer", s.Name)
		l.startAfresh(s)
	case size <= layers.MaxChunk:
		e.Msg.Push(layers.Passing)
		l.enqueue(s, e.Msg)
	default:
		headers, rest := e.Msg.Split(nil)
		first := stack.NewMessage(headers)
		codec.Push(&first, kindFirst, uint64(size))
		for l.enqueue(s, first); len(rest) > 0; {
			n := min(len(rest), layers.MaxChunk)
			part := stack.NewMessage(rest[:n])
			part.Push(kindMore)
			l.enqueue(s, part)
			rest = rest[n:]
		}
	}
}

func (l *layer) enqueue(s *peer, msg stack.Message) {
	s.queue.Push(msg)
	s.queued += codec.Cost(&msg)
	l.pump(s)
}

func (l *layer) pump(s *peer) {
	for s.queue.Len() > 0 && s.sent-s.credited < window {
		msg := s.queue.Pop()
		s.queued -= codec.Cost(&msg)
		s.sent += uint64(codec.Cost(&msg))
		l.transmit(s, msg)
	}
}

func (l *layer) onReceive(e layers.Receive) {
	cost := codec.Cost(&e.Msg)
	kind, ok := e.Msg.Pop()
	if ok && kind == kindHello && l.opened {
		l.onHello(e.From, e.Msg)
		return
	}
	s := l.linked(e.From)
	if !ok || s == nil {
		return
	}
	switch kind {
	case layers.Passing, kindFirst, kindMore:
		if s.arrived += uint64(cost); s.arrived-s.told >= window/4 {
			s.told = s.arrived
			l.transmit(s, codec.Header(kindCredit, s.arrived))
		}
		if s.inReach() {
			l.assemble(s, kind, e.Msg)
		}
	case kindCredit:
		if credited, ok := e.Msg.Pop(); ok && credited <= s.sent {
			s.credited = credited
			l.pump(s)
		}
	case kindLevels:
		l.onLevels(s, e.Msg)
	case kindDigest:
		if digest, _ := e.Msg.Pop(); digest != l.digest() {
			l.sendEntries(s, l.entries())
		}
	case kindEntries:
		if entries, err := codec.Decode[[]entry](e.Msg); err == nil && l.merge(entries...) {
			l.publish()
		}
	}
}

func (l *layer) assemble(s *peer, kind uint64, msg stack.Message) {
	if kind == kindFirst {
		size, _ := msg.Pop()
		s.long = make([]byte, 0, min(size, layers.MaxLong))
	}
	if kind != layers.Passing {
		if msg.Len() > cap(s.long)-len(s.long) {
			s.long = nil
			return
		}
		if s.long = msg.AppendTo(s.long); len(s.long) < cap(s.long) {
			return
		}
		msg, s.long = stack.NewMessage(s.long), nil
	}
	stack.Up(l.port, layers.Receive{From: s.open, Msg: msg})
}
