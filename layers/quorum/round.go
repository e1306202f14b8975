package quorum

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A donation is a peer's part in the latest round. It answers twice, the second time after all the
// first answers, so there has been an instant at which all who are done ran and had the table.
type donation struct {
	ticket  uint64 // zero until it is asked, which is after it has been sent the table
	from    place  // the peer's then
	trusted bool   // the peer was counting
	heard   bool   // it has answered once
	done    bool
}

func (l *layer) Copied(from view.ID, ticket uint64) {
	p := l.peer(from)
	if p == nil || p.ticket != ticket || ticket == 0 || l.counting {
		return
	}
	if p.heard {
		p.done = true
	} else {
		p.heard = true
		for _, o := range l.peers {
			if o.heard {
				o.ticket, o.done = 0, false
			}
		}
	}
	l.reviewer.Schedule()
}

// ask gives the peers their part in the round. One that counts asks once in a session, for what
// it has missed meanwhile.
func (l *layer) ask() {
	for _, p := range l.peers {
		switch {
		case l.counting && (!p.counting || p.trusted) || p.process == 0:
			continue
		case p.from != p.place || p.trusted != p.counting:
			p.donation = donation{from: p.place, trusted: p.counting}
		case p.ticket != 0:
			continue
		}
		l.tickets++
		if p.ticket = l.tickets; l.seated() && !p.heard {
			l.cells.Ask(p.ID, p.ticket)
		} else {
			l.send(p.ID, stack.Message{}, kindPing, p.ticket)
		}
	}
}

// witness returns the peer that has done its part for a seat: its holder, or else one that bids
// for it after the holder has stopped.
func (l *layer) witness(s *seat) (p *peer, holds bool) {
	t := &s.Tenure
	for _, o := range l.peers {
		switch {
		case !o.done || o.from != s.place():
		case !t.Vacant && o.process == t.Ballot.Process:
			return o, true
		case t.Vacant || o.Name == t.Holder:
			p = o
		}
	}
	return p, false
}

// obstacle says why the round is not over.
func (l *layer) obstacle() string {
	mine, donors := l.mine(), 0
	if !mine.Tenure.Known && l.total(tenure.taken) > l.cfg.Total {
		l.yield()
		return lastVotes
	}
	uncopied, aware := 0, l.cfg.Weight
	if l.succeeds(&mine) {
		uncopied = l.cfg.Weight
	}
	var unaware []string
	for _, s := range l.seats {
		if s.ID == mine.ID || !s.Tenure.Known {
			continue
		}
		p, holds := l.witness(&s)
		if p != nil && (s.Opened || !mine.Opened) { // a later round may not know of one that has not opened
			aware += s.Tenure.Weight
		} else if p == nil && !s.Tenure.Vacant {
			unaware = append(unaware, s.Tenure.Holder)
		}
		if holds && p.trusted {
			donors++
		} else if !holds || s.Reused || s.Opened { // otherwise it has acknowledged nothing
			uncopied += s.Tenure.Weight
		}
	}
	switch copying := slices.ContainsFunc(l.peers, func(p *peer) bool { return !p.done }); {
	case copying && (l.forced || donors == 0):
		return copyingState
	case l.forced:
		return ""
	case len(unaware) > 0 && !mine.Opened:
		return "a new server must be seen by all others, and has not been by " + strings.Join(unaware, " ")
	case donors == 0 || uncopied >= l.cfg.Write:
		if copying {
			return copyingState
		}
		return lostMemory
	case l.succeeds(&mine) && aware < l.cfg.Write:
		return fmt.Sprintf("a server that restarts must be seen by %d votes, its own included, and has been by %d", l.cfg.Write, aware)
	}
	return ""
}
