package quorum

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A donation is the latest copy that a peer has been asked for.
type donation struct {
	ticket  uint64 // zero until it is asked for, which is after the peer has been sent the claim
	from    tenure // the peer's
	trusted bool   // the peer was counting
	done    bool
}

func (l *layer) Copied(from view.ID, ticket uint64) {
	if p := l.peer(from); p != nil && p.ticket == ticket {
		p.done = true
		l.reviewer.Schedule()
	}
}

// seek takes the process towards a seat that counts, and keeps it there.
func (l *layer) seek() {
	switch mine := l.mine(); {
	case l.claimed == "":
		l.findSeat()
	case mine.Holder != l.reach.Self.Name:
		l.port.Log().Warn("another server has taken this one's votes", "name", mine.Holder)
		l.claimed, l.counting = "", false
		l.tellAll()
	case mine.Process != l.process || mine.Vacant: // news from before its time
		l.claim(mine)
	}
	if l.claimed == "" {
		l.forced = false // a FORCE is for now, not for whenever a seat falls vacant
		return
	}
	l.vacate(func(s *seat) bool { return s.Holder == l.reach.Self.Name && s.ID != l.claimed }) // a predecessor's
	for _, p := range l.peers {
		// One that counts asks once in a session, for what it has missed meanwhile.
		if l.counting && p.counting && !p.trusted || !l.counting && p.process != 0 && (p.ticket == 0 || p.from != p.tenure || p.trusted != p.counting) {
			l.copies++
			p.donation = donation{ticket: l.copies, from: p.tenure, trusted: p.counting}
			l.cells.Ask(p.ID, l.copies)
		}
	}
	if l.counting {
		return
	}
	switch l.waitingFor = l.obstacle(); {
	case l.waitingFor != "":
	case l.mine().Known || l.forced:
		l.count()
	default: // all must hear that it is known, or one that forgot this server would take the seat for unused
		mine := l.mine()
		mine.Known, l.waitingFor = true, copyingState
		l.copyAfresh()
		l.put(mine)
	}
}

func (l *layer) copyAfresh() {
	for _, p := range l.peers {
		p.donation = donation{}
	}
}

const (
	copyingState = "copying the state"
	lostMemory   = "too few servers in reach have the state; if the others have lost it, type FORCE YES"
)

func (l *layer) findSeat() {
	if !l.forced && !slices.ContainsFunc(l.peers, func(p *peer) bool { return p.counting }) {
		l.waitingFor = lostMemory // or they are about to speak
		return
	}
	name, weight := l.reach.Self.Name, l.cfg.Weight
	own := slices.IndexFunc(l.seats, func(s seat) bool { return s.Holder == name && s.taken() })
	vacant := slices.IndexFunc(l.seats, func(s seat) bool { return s.Vacant && s.Known && s.Weight == weight })
	absent := slices.Concat(l.reach.Absent, l.unlisted())
	switch {
	case own >= 0 && l.seats[own].Weight != weight:
		l.refuse(fmt.Sprintf("weight is %d here but %d for %s in the group", weight, l.seats[own].Weight, name))
	case own >= 0:
		l.claim(l.seats[own])
	case vacant >= 0:
		l.claim(l.seats[vacant])
	case l.taken()+weight <= l.cfg.Total:
		l.claim(l.newSeat())
	case len(absent) > 0:
		l.waitingFor = fmt.Sprintf("all %d votes are given out; FORGET a server that has stopped, to take its place (absent: %s)", l.cfg.Total, strings.Join(absent, " "))
	case l.weigh(func(*seat) bool { return true }) == l.inReach():
		l.refuse(fmt.Sprintf("%d of the group's %d votes are given out, so there is no room for a weight of %d", l.taken(), l.cfg.Total, weight))
	default:
		l.waitingFor = "other servers are claiming the last votes"
	}
}

func (l *layer) newSeat() seat {
	for id := l.reach.Self.Name; ; id += "'" {
		if i, ok := l.search(id); !ok {
			return seat{ID: id}
		} else if !l.seats[i].taken() {
			return l.seats[i]
		}
	}
}

// obstacle says why the process may not count yet.
func (l *layer) obstacle() string {
	mine, donors := l.mine(), 0
	uncopied, aware := mine.Weight, mine.Weight
	var unaware, rivals []string
	for _, s := range l.seats {
		if s.ID == mine.ID || !s.taken() {
			continue
		}
		i := slices.IndexFunc(l.peers, func(p *peer) bool { return p.process == s.Process })
		copied := i >= 0 && !s.Vacant && l.peers[i].done && l.peers[i].from == s.tenure()
		if copied {
			aware += s.Weight
		}
		switch {
		case copied && l.peers[i].trusted:
			donors++
		case copied && !s.Reused: // it has acknowledged nothing
		default:
			if uncopied += s.Weight; !copied && !s.Vacant {
				unaware = append(unaware, s.Holder)
			}
		}
		if i >= 0 && !s.Known {
			rivals = append(rivals, s.Holder)
		}
	}
	if mine.contested() && l.cfg.missesClaims() { // a rival could go on answering, so it must be told itself
		unaware = append(unaware, l.untold()...)
	} else if mine.Opened {
		unaware = nil
	}
	switch copying := slices.ContainsFunc(l.peers, func(p *peer) bool { return !p.done }); {
	case !mine.Known && l.taken() > l.cfg.Total:
		if !slices.ContainsFunc(rivals, func(name string) bool { return name > mine.Holder }) {
			l.port.Log().Debug("withdrew a claim")
			l.claimed = ""
			l.vacate(func(s *seat) bool { return s.Holder == mine.Holder })
		}
		return "other servers are claiming the last votes"
	case copying && (l.forced || donors == 0):
		return copyingState
	case l.forced:
		return ""
	case len(unaware) > 0:
		slices.Sort(unaware)
		return "a new server must be seen by all others, and has not been by " + strings.Join(slices.Compact(unaware), " ")
	case donors == 0 || mine.Reused && uncopied >= l.cfg.Write:
		if copying {
			return copyingState
		}
		return lostMemory
	case mine.Reused && aware < l.cfg.Write: // or its successor might miss the claim, and be outranked by it
		return fmt.Sprintf("a server that restarts must be seen by %d votes, its own included, and has been by %d", l.cfg.Write, aware)
	}
	return ""
}

// untold returns the servers that this one or a peer knows of, and that may not have seen its claim.
func (l *layer) untold() []string {
	names := l.servers()
	for _, p := range l.peers {
		names = append(names, p.servers...)
	}
	return slices.DeleteFunc(names, func(name string) bool {
		return name == l.reach.Self.Name || slices.ContainsFunc(l.peers, func(p *peer) bool { return p.Name == name && p.done })
	})
}

func (l *layer) count() {
	mine := l.mine()
	if l.forced {
		// Only a clock can order two FORCEs of which neither has heard of the other.
		mine.Era = max(l.era()+1, uint64(max(l.port.Now().Unix(), 0)))
		l.port.Log().Warn("FORCE: going on with what the servers in reach have")
	} else if mine.Reused {
		l.port.Log().Debug("caught up after a restart")
	}
	if mine.contested() {
		mine.Settled = settlement{max(mine.Inherited, mine.Settled.Number+1), mine.Holder}
	}
	mine.Known, mine.Opened, l.counting, l.forced = true, true, true, false
	l.merge(mine)
	l.tellAll()
}

// onForce lets this process and those in reach count, once they have copied each other's cells.
func (l *layer) onForce(view.Force) {
	var err error
	switch {
	case l.reach.Group == 0:
		err = errors.New("this server is in no group")
	case l.inReach() >= max(l.cfg.Read, l.cfg.Write) && l.counting:
		err = errors.New("a quorum is in reach, so there is nothing to force")
	case l.counting && !slices.ContainsFunc(l.peers, func(p *peer) bool { return !p.counting }):
		err = errors.New("votes cannot be forced, only taken over; first start servers under the names of those that are lost")
	default:
		l.forced = !l.counting
		for _, p := range l.peers {
			l.send(p.ID, stack.Message{}, kindForce)
		}
		l.reviewer.Schedule()
	}
	stack.Up(l.port, view.Forced{Err: err})
}
