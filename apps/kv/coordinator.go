package kv

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const (
	// A call that was refused, or has no master, is tried again after retryAfter. A CAS is
	// given up after maxRefusals, by when any orderly change of master is over.
	retryAfter  = 25 * time.Millisecond
	maxRefusals = 20
)

var (
	errChanging = fmt.Errorf("%w: the key's master is changing; try again", ErrUnavailable)
	errClosing  = fmt.Errorf("%w: the server is shutting down; try another", ErrUnavailable)
	errLostRead = fmt.Errorf("%w: the key's master was lost; try again", ErrUnavailable)
	errLost     = fmt.Errorf("%w: the key's master was lost, so it may or may not take effect", ErrUnknown)
)

// coordinator is the state of a server towards its own callers. A call goes in rounds. Each
// splits what is left of it into a piece for each master, and ends when all have answered or
// are lost; so the operations on one key keep their order.
type coordinator struct {
	clock  layers.Clock
	origin uint32

	calls    int
	tickets  uint64
	pieces   map[uint64]*piece  // that other servers have
	received map[view.ID]uint64 // the bytes of values from each master
	parked   []*Call
	retrier  *stack.Timer

	closing, closed bool
	ops, forwarded  *stack.Counter
	latency         *stack.Histogram
}

// A piece is some of a call's tasks.
type piece struct {
	call    *Call
	master  view.ID
	indexes []int32
}

func (s *Store) begin(c *Call) {
	s.calls++
	s.ops.Add(uint64(len(c.tasks)))
	c.began = s.port.Now()
	s.round(c)
}

func (s *Store) round(c *Call) {
	switch {
	case c.race.Ended():
		s.end(c)
	case s.closing && (s.closed || c.race.Waiting()):
		for i := range c.tasks {
			c.giveUp(i, errClosing)
		}
		s.end(c)
	case s.place.Parts == nil:
		s.park(c)
	default:
		s.split(c)
	}
}

// giveUp ends a task that is pending, with err unless it may have taken effect.
func (c *Call) giveUp(i int, err error) {
	if t := &c.tasks[i]; t.status == pending {
		if t.status = ended; t.again && t.kind.writes() {
			err = errLost
		}
		c.results[i].Err = err
	}
}

func (s *Store) split(c *Call) {
	var pieces []*piece
	var last *piece
	stamp := s.clock.Take(len(c.tasks))
	for i := range c.tasks {
		t := &c.tasks[i]
		if t.status != pending {
			continue
		}
		master := s.place.Of(t.key.Hash).Master
		if master == 0 {
			c.putOff = true
			continue
		}
		if !t.again {
			t.stamp = stamp + uint64(i)
		}
		if last == nil || last.master != master {
			at := slices.IndexFunc(pieces, func(p *piece) bool { return p.master == master })
			if at < 0 {
				at, pieces = len(pieces), append(pieces, &piece{c, master, make([]int32, 0, len(c.tasks)/(len(s.place.Others)+1))})
			}
			last = pieces[at]
		}
		last.indexes = append(last.indexes, int32(i))
	}
	if len(pieces) > 0 && !c.race.Send() {
		pieces = nil
	}
	if c.pieces = len(pieces); c.pieces == 0 {
		s.proceed(c)
	}
	for _, p := range pieces {
		if p.master == s.place.Self.ID {
			s.execute(&run{tasks: c.tasks, results: c.results, indexes: p.indexes, origin: s.origin, own: p})
			continue
		}
		s.tickets++
		s.pieces[s.tickets] = p
		s.forwarded.Add(uint64(len(p.indexes)))
		stack.Down(s.port, layers.Send{To: p.master, Msg: encodeRequest(s.tickets, s.received[p.master], s.origin, p)})
	}
}

// answered draws the consequences of what a master has made of a piece.
func (s *Store) answered(p *piece, refused bool) {
	c, cas := p.call, false
	for _, i := range p.indexes {
		switch t := &c.tasks[i]; {
		case refused:
			cas = cas || t.kind == OpCAS
		case t.status == pending:
			t.firm = t.kind.writes() && !t.again
		case t.status == deferred:
			t.status = pending
			c.giveUp(int(i), ErrDeferred)
		case t.status == doubtful:
			t.status = pending
			c.giveUp(int(i), errLostRead)
		}
	}
	if c.putOff = c.putOff || refused; cas && c.refusals < maxRefusals {
		c.refusals++
	} else if cas {
		for _, i := range p.indexes {
			if c.tasks[i].kind == OpCAS {
				c.giveUp(int(i), errChanging)
			}
		}
	}
	if c.pieces--; c.pieces == 0 {
		s.proceed(c)
	}
}

func (s *Store) proceed(c *Call) {
	switch {
	case c.race.Ended(), !slices.ContainsFunc(c.tasks, func(t task) bool { return t.status == pending }):
		s.end(c)
	case c.putOff:
		s.park(c)
	default:
		s.round(c)
	}
}

func (s *Store) park(c *Call) {
	if c.putOff, s.parked = false, append(s.parked, c); len(s.parked) == 1 {
		s.retrier.After(retryAfter)
	}
	s.finishClosing()
}

func (s *Store) retry() {
	parked := s.parked
	s.parked = nil
	for _, c := range parked {
		s.round(c)
	}
}

func (s *Store) end(c *Call) {
	s.calls--
	s.room.Release(c.weight)
	s.latency.Observe(s.port.Now().Sub(c.began))
	c.finish()
	s.finishClosing()
}

// reroute takes back the pieces of masters that are lost. Their writes may have taken effect,
// so they go again with the stamps that they had, which makes them the same writes.
func (s *Store) reroute() {
	for _, ticket := range slices.Sorted(maps.Keys(s.pieces)) {
		p := s.pieces[ticket]
		if s.place.Has(p.master) {
			continue
		}
		delete(s.pieces, ticket)
		s.port.Log().Debug("a master was lost with a request")
		wrote := slices.ContainsFunc(p.indexes, func(i int32) bool { return p.call.tasks[i].kind.writes() })
		for _, i := range p.indexes {
			t := &p.call.tasks[i]
			if t.again = t.again || wrote; t.firm {
				p.call.giveUp(int(i), errLost)
			}
		}
		s.answered(p, false)
	}
}
