package fragment

import (
	"errors"
	"fmt"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const (
	// window bounds the cost of the Sends to one peer that it has not credited, and so what the
	// messages of a view change wait behind. The last Send may pass it.
	window = 2 << 20
	// creditAfter is the cost of arrived Sends that is worth a credit.
	creditAfter = window / 4
)

// sends is the part that carries messages between two processes.
type sends struct {
	*process
	peers     map[view.ID]*peer // the other processes of the view
	assembler assembler
}

// A peer is the state of the Sends to and from one other process. Small Sends count against the
// window too, since many of them may have waited behind a large one.
type peer struct {
	id       view.ID
	backlog  backlog
	inFlight int // the cost of what has been sent, and not credited
	// awaited is the part of inFlight up to the last fragment. A Shutdown waits for its credit, or
	// the view change could overtake the end of a large message.
	awaited    int
	uncredited int // the cost of what has arrived since the last credit to the peer
}

func (s *sends) attach(proc *process) {
	s.process = proc
	s.boundEachPeer("bytes of sends waiting for one peer", layers.MaxBacklog,
		func(p *peer) int { return p.backlog.cost })
	s.boundEachPeer("bytes of sends in flight to one peer", window+codec.MaxCost,
		func(p *peer) int { return p.inFlight })
	s.assembler.declareBounds(s.port, "sends")
	stack.OnDown(s.port, s.onSend)
	stack.OnUp(s.port, s.onReceive)
}

func (s *sends) boundEachPeer(name string, limit int, size func(*peer) int) {
	s.port.Bound(name, limit, func() int {
		most := 0
		for _, p := range s.peers {
			most = max(most, size(p))
		}
		return most
	})
}

// onView keeps the state of those who are in the process's view, which may be none.
func (s *sends) onView() {
	peers := map[view.ID]*peer{}
	for _, m := range s.view.All() {
		if m.ID == s.self {
			continue
		}
		p := s.peers[m.ID]
		if p == nil {
			p = &peer{id: m.ID}
		}
		peers[m.ID] = p
	}
	s.peers = peers
	s.assembler.dropDeparted(s.view)
}

func (s *sends) isIdle() bool {
	for _, p := range s.peers {
		if !p.backlog.isEmpty() || p.awaited > 0 {
			return false
		}
	}
	return true
}

func (s *sends) onSend(e layers.Send) {
	err := checkSize(&e.Msg)
	if err != nil {
		s.port.Fail(fmt.Errorf("sending to %v: %w", e.To, err))
		return
	}
	if s.isInView() && e.To == s.self {
		stack.Up(s.port, layers.Receive{From: e.To, Msg: e.Msg})
		return
	}
	p := s.peers[e.To]
	if p == nil {
		return
	}
	err = p.backlog.push(waiting{msg: e.Msg})
	if err != nil {
		s.port.Fail(fmt.Errorf("sending to %v: %w", e.To, err))
		return
	}
	s.fillWindow(p)
}

func (s *sends) fillWindow(p *peer) {
	for p.inFlight < window && p.backlog.canSend() {
		isFragment := isLarge(&p.backlog.oldest().msg)
		msg := p.backlog.take()
		p.inFlight += codec.Cost(&msg)
		if isFragment {
			p.awaited = p.inFlight
		}
		stack.Down(s.port, layers.Send{To: p.id, Msg: msg})
	}
}

func (s *sends) onReceive(r layers.Receive) {
	p := s.peers[r.From]
	if p == nil {
		return
	}
	cost := codec.Cost(&r.Msg)
	kind, err := popKind(&r.Msg)
	if err == nil {
		switch kind {
		case kindWhole:
			s.noteArrival(p, cost, false)
			stack.Up(s.port, r)
		case kindFragment:
			err = s.onFragment(p, r.Msg, cost)
		case kindCredit:
			err = s.onCredit(p, r.Msg)
		default:
			err = unknownKind(kind)
		}
	}
	if err != nil {
		s.port.Fail(fmt.Errorf("a message from %v is malformed: %w", r.From, err))
	}
}

func (s *sends) onFragment(p *peer, msg stack.Message, cost int) error {
	f, err := parseFragment(msg)
	if err != nil {
		return err
	}
	complete, err := s.assembler.add(p.id, f)
	if err != nil {
		return err
	}
	s.noteArrival(p, cost, f.isLast())
	if f.isLast() {
		stack.Up(s.port, layers.Receive{From: p.id, Msg: complete})
	}
	return nil
}

// noteArrival returns credit if enough is owed, or if the peer awaits it.
func (s *sends) noteArrival(p *peer, cost int, isAwaited bool) {
	p.uncredited += cost
	if p.uncredited >= creditAfter || isAwaited {
		stack.Down(s.port, layers.Send{To: p.id, Msg: codec.Header(kindCredit, uint64(p.uncredited))})
		p.uncredited = 0
	}
}

func (s *sends) onCredit(p *peer, msg stack.Message) error {
	credit, ok := msg.Pop()
	if !ok || credit > uint64(p.inFlight) {
		return errors.New("a credit is cut short, or for more than was sent")
	}
	p.inFlight -= int(credit)
	p.awaited = max(p.awaited-int(credit), 0)
	s.fillWindow(p)
	s.task.Schedule() // a Shutdown may wait for this
	return nil
}
