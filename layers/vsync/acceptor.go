package vsync

import (
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/stack"
)

// answerDeferred answers the prepares that have come in. One waits while
// another member is fitter to coordinate, so that a member who has merely lost its
// link to the leader cannot unseat it.
func (l *layer) answerDeferred() {
	e := l.cur
	c := e.coordinator()
	for _, from := range e.peers {
		p := from.deferred
		if p == nil {
			continue
		}
		outranked := c != nil && c.outranks(from)
		if p.Force || !outranked {
			from.deferred = nil
			l.onPrepare(from, *p)
		}
	}
}

// promise binds this process to ignore lower ballots, and wedges it: what it
// reports from now on includes all that it has delivered or acknowledged.
func (l *layer) promise(to *peer, b ballot) bool {
	e := l.cur
	if b.By != to.ID || !to.member {
		return false
	}
	if b.less(e.promised) {
		l.send(to, kindOutbid, codec.Encode(e.promised))
		return false
	}
	e.promised, e.highestRound = b, max(e.highestRound, b.Round)
	return true
}

func (l *layer) onPrepare(from *peer, p prepare) {
	e := l.cur
	if len(p.Held) != len(e.peers) || !l.promise(from, p.Ballot) {
		return
	}
	l.port.Log().Debug("wedged", "view", e.View.Number, "round", p.Ballot.Round, "by", from.Name)
	held := e.held()
	l.relay(from, p.Held, held)
	l.send(from, kindReport, codec.Encode(report{Ballot: p.Ballot, Held: held, Accepted: e.accepted}))
}

// relay sends the casts after have and up to want. None of them has been
// trimmed: that takes an acknowledgement from everyone.
func (l *layer) relay(to *peer, have, want []uint64) {
	if to == l.cur.me {
		return
	}
	for i, p := range l.cur.peers {
		for seq := max(have[i], p.trimmed); seq < want[i]; seq++ {
			msg := *p.log.At(int(seq - p.trimmed))
			codec.Push(&msg, uint64(i), seq+1)
			l.send(to, kindRelay, msg)
		}
	}
}

func (l *layer) onRelay(msg stack.Message) {
	e := l.cur
	var index, seq uint64
	if !codec.Pop(&msg, &index, &seq) || index >= uint64(len(e.peers)) || !e.wedged() {
		return
	}
	if p := e.peers[index]; p != e.me && seq == p.held()+1 {
		p.keep(msg)
	}
}

func (l *layer) onFlush(from *peer, f flush) {
	if l.cur.holds(f.Cut) && l.promise(from, f.Ballot) {
		l.send(from, kindFlushed, codec.Encode(f.Ballot))
	}
}

// onAccept lets a process that the next view leaves out accept without the cut. It lacks some of
// that if the proposal was made while it was out of reach, and only a witness has passed it on.
func (l *layer) onAccept(from *peer, p proposal) {
	e := l.cur
	flushed := e.holds(p.Value.Cut) || !p.Value.View.Has(e.me.ID)
	if p.Value.valid() && flushed && l.promise(from, p.Ballot) {
		e.accepted = &p
		l.send(from, kindAccepted, codec.Encode(p.Ballot))
	}
}
