package vsync

import (
	"errors"
	"fmt"
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

const (
	// window bounds the bytes of one sender's casts that are not yet stable,
	// and so what everyone keeps for a flush. One message may pass it.
	window = 4 << 20
	// maxCast leaves room for the headers of this layer and those below.
	maxCast = layers.MaxMessage - layers.MaxHeaders/2
)

func (l *layer) onCast(c layers.Cast) {
	if l.cur == nil {
		return
	}
	if size := c.Msg.Len(); size > maxCast {
		l.port.Fail(fmt.Errorf("a cast of %d bytes is over the limit of %d", size, layers.MaxPayload))
		return
	}
	l.backlog.Push(c)
	if c.Within == 0 {
		l.owed++
	}
	if l.backlogCost += codec.Cost(&c.Msg); l.backlogCost > layers.MaxBacklog {
		l.port.Fail(errors.New("too many casts are waiting; the layer above must heed layers.Congestion"))
		return
	}
	l.pump()
}

// pump sends what the window has room for. A process that holds the senders back
// is one of them: under a sequencer, it may be the only one.
func (l *layer) pump() {
	e := l.cur
	for l.backlog.Len() > 0 && !e.wedged() && !l.holds.On() && e.me.logCost < window {
		c := l.backlog.Pop()
		l.backlogCost -= codec.Cost(&c.Msg)
		if c.Within == 0 {
			l.owed--
		} else if c.Within != e.View.Number {
			continue
		}
		e.me.keep(c.Msg)
		e.me.acked = e.me.held()
		codec.Push(&c.Msg, e.me.held(), e.me.safe, e.stable)
		for _, p := range e.peers {
			if p != e.me {
				p.toldSafe, p.toldStable = e.me.safe, e.stable
				l.send(p, kindCast, c.Msg)
			}
		}
		// A sole member's cast is safe already. A task delivers it, so that the
		// turn ends even if each delivery is answered with a cast.
		l.acker.Schedule()
	}
	l.setCongested(l.backlogCost > window || l.congested && l.backlogCost > window/2)
	if l.leaving {
		l.review.Schedule()
	}
}

func (l *layer) setCongested(full bool) {
	if full != l.congested {
		l.congested = full
		stack.Up(l.port, layers.Congestion{Full: full})
	}
}

func (l *layer) onData(from *peer, msg stack.Message) {
	seq, ok := msg.Pop()
	if !ok || !l.onMarks(from, &msg) || seq != from.held()+1 {
		return // a relay has brought it already
	}
	from.keep(msg)
	if l.cur.wedged() {
		return
	}
	l.acker.Schedule()
	if l.cur.pairIsMajority(from, l.cur.me) {
		from.safe = seq
	}
	l.deliver(from, from.safe)
}

// pairIsMajority reports whether a cast is safe as soon as it has gone from one
// of the two to the other, as in a group of three.
func (e *epoch) pairIsMajority(a, b *peer) bool {
	votes := 0
	for _, p := range [...]*peer{a, b} {
		if p.member {
			votes++
		}
	}
	return votes >= e.holders
}

// onMarks takes a sender's word on how far its casts are safe and stable.
func (l *layer) onMarks(from *peer, msg *stack.Message) bool {
	var safe, stable uint64
	if !codec.Pop(msg, &safe, &stable) {
		return false
	}
	if !l.cur.wedged() {
		from.safe = max(from.safe, safe)
		l.deliver(from, from.safe)
		from.trim(min(stable, from.delivered))
	}
	return true
}

func (l *layer) deliver(from *peer, upTo uint64) {
	for ; from.delivered < min(upTo, from.held()); from.delivered++ {
		stack.Up(l.port, layers.Deliver{From: from.ID, Msg: *from.log.At(int(from.delivered - from.trimmed))})
	}
}

func (l *layer) onAck(from *peer, msg stack.Message) {
	e := l.cur
	seq, ok := msg.Pop()
	if !ok || seq <= from.acked || seq > e.me.held() || e.wedged() {
		return
	}
	from.acked = seq
	l.acker.Schedule()
}

// countAcks moves the safe and stable marks of this process's own casts.
func (l *layer) countAcks() {
	e := l.cur
	stable, votes := e.me.held(), e.scratch[:0]
	for _, p := range e.peers {
		stable = min(stable, p.acked)
		if p.member {
			votes = append(votes, p.acked)
		}
	}
	slices.Sort(votes)
	e.scratch = votes
	if safe := votes[len(votes)-e.holders]; safe > e.me.safe {
		e.me.safe = safe
		l.deliver(e.me, safe)
	}
	e.stable = stable
	e.me.trim(stable)
}

// settleAcks runs once for a whole turn. It counts the acknowledgements that
// have come, and tells each peer what has arrived from it and what it may deliver.
func (l *layer) settleAcks() {
	e := l.cur
	if e == nil || e.wedged() {
		return
	}
	l.countAcks()
	l.pump()
	for _, p := range e.peers {
		if p == e.me {
			continue
		}
		if upTo := l.takeIn(p); upTo > p.ackSent {
			p.ackSent = upTo
			l.send(p, kindAck, codec.Header(p.ackSent))
		}
		if p.toldSafe < e.me.safe && !e.pairIsMajority(e.me, p) {
			l.sendMarks(p)
		}
	}
}

// takeIn returns how many of a peer's casts this process may acknowledge.
func (l *layer) takeIn(p *peer) uint64 {
	if !l.holds.On() {
		return p.held()
	}
	upTo := max(p.ackSent, p.trimmed)
	for upTo < p.held() && l.holds.Spend(codec.Cost(p.log.At(int(upTo-p.trimmed)))) {
		upTo++
	}
	return upTo
}

func (l *layer) sendMarks(to *peer) {
	to.toldSafe, to.toldStable = l.cur.me.safe, l.cur.stable
	l.send(to, kindMarks, codec.Header(to.toldSafe, to.toldStable))
}

func (l *layer) longestLog() (most int) {
	if l.cur != nil {
		for _, p := range l.cur.peers {
			most = max(most, p.logCost)
		}
	}
	return most
}

func (l *layer) onHold(h layers.Hold) {
	l.holds.Update(h)
	l.acker.Schedule()
}

func (l *layer) onCredit(c membership.Credit) {
	l.holds.Allow(c)
	l.acker.Schedule()
}

// watchProgress lets the peers drop the last casts of a burst, and times how
// long this process has been holding them back.
func (l *layer) watchProgress() {
	e := l.cur
	if e.wedged() {
		return
	}
	withholding := l.holds.On() && l.backlog.Len() > 0
	for _, p := range e.peers {
		if p == e.me {
			continue
		}
		if p.toldStable < e.stable {
			l.sendMarks(p)
		}
		withholding = withholding || l.holds.On() && p.ackSent < p.held()
	}
	if withholding {
		if l.holds.Ticks++; l.holds.Ticks == l.timeouts.Stuck {
			l.port.Log().Warn("this process has taken in nothing for too long, and may be excluded")
		}
	}
}
