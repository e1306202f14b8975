package raft

import (
	"time"

	etcd "go.etcd.io/raft/v3"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

const (
	// Voters stand in the roster's order, one turn apart, so that the first usually
	// wins unopposed. Each further attempt waits twice as long, up to maxDoublings,
	// which comes to outlast a slow network, and syncs of several seconds.
	maxDoublings = 9
	// votingDoublings is where the wait starts while an election is under way.
	votingDoublings = 3
	// reportTicks is the longest that a follower goes without reporting to its leader.
	reportTicks = 3
)

// election is what a process knows of who leads.
type election struct {
	campaigner   *stack.Timer
	leader       identity // zero if none is known
	term         uint64
	silence      int // ticks since the leader was heard
	lostAt       int // when there last was one
	doublings    int
	abstainUntil int // after it has resigned
	resignations int // since it last committed as the leader
}

func (l *layer) tickNode() {
	switch l.drive(); {
	case l.lead != nil:
		l.tickLeadership()
		l.node.Tick()
		l.driver.Schedule()
	case l.leader != 0:
		if l.silence++; l.silence >= l.timeouts.Heartbeat {
			l.loseLeader()
		}
		if l.ticks-l.toldAt >= reportTicks {
			l.shareStanding(true) // the heartbeats are queued behind other traffic
		}
	default:
		l.shareStanding(true) // there are no heartbeats to answer
	}
}

// onArriving takes a long message for the heartbeats, or their answers, that wait behind it.
func (l *layer) onArriving(a layers.Arriving) {
	if l.leader != 0 && l.addrOf(l.leader) == a.Peer {
		l.silence = 0
	}
	for _, s := range l.roster.Servers {
		if p := l.peer(s.Identity); p != nil && p.addr == a.Peer && l.linked(&s) {
			l.noteSubmitting(p)
		}
	}
}

// loseLeader frees the process to vote for another.
func (l *layer) loseLeader() {
	_ = l.node.ForgetLeader() // it cannot fail
	l.drive()
}

// noteLeader follows Raft's news of the leader and the term.
func (l *layer) noteLeader() {
	s := l.node.BasicStatus()
	leader, term := identity(s.Lead), s.GetTerm()
	if leader == l.leader && term == l.term {
		return
	}
	if l.leader != 0 {
		l.lostAt, l.doublings = l.ticks, 0
	}
	if leader == 0 && term != l.term {
		l.doublings = max(l.doublings, votingDoublings)
	}
	l.leader, l.term, l.silence, l.lead = leader, term, 0, nil
	l.review.Schedule()
	if leader == 0 {
		l.awaitTurn()
		return
	}
	l.campaigner.Stop()
	l.metrics.terms.Add(1)
	if s.RaftState == etcd.StateLeader {
		l.port.Log().Debug("elected", "term", term)
		l.lead = newLeadership(l.ticks)
	}
	l.shareStanding(true)
	l.resubmit()
}

func (l *layer) awaitTurn() {
	turn := l.timeouts.ElectionTurn
	wait := turn << l.doublings
	if l.doublings == 0 {
		ahead := true
		wait = turn * time.Duration(l.roster.count(func(s *server) bool {
			ahead = ahead && s.Identity != l.identity
			return ahead && s.Votes && l.inReach(s)
		}))
	}
	l.campaigner.After(wait + time.Duration(l.port.Rand().Int64N(int64(turn<<l.doublings)/2)))
}

func (l *layer) campaign() {
	if l.mayStand() {
		l.port.Log().Debug("standing for election")
		_ = l.node.Campaign() // it cannot fail
		l.driver.Schedule()
		l.doublings = min(l.doublings+1, maxDoublings)
	} else {
		l.doublings = min(l.doublings+1, votingDoublings)
	}
	l.awaitTurn()
}

func (l *layer) mayStand() bool {
	switch {
	case l.departed || !l.roster.votes(l.identity) || !l.quorate():
		return false
	case l.disk.stalled() || l.abstains():
		return false
	case l.logFull() && !l.admitted && l.ticks-l.lostAt < l.timeouts.Leaderless:
		return false // others first: it would only hand the lead on, perhaps to one that has just resigned
	case l.veteran:
		return !l.leaving || l.ticks-l.lostAt > 1 // others first
	case l.successor() != nil:
		return false
	case l.roster.voters() == 1:
		// It may have been given the wrong directory, which its seeds will show once
		// they have resolved.
		return l.listened() || !l.contacts.Seeded
	}
	// A voter that has not answered yet may have been forced to go on alone.
	return l.listened() || l.roster.count(func(s *server) bool { return s.Votes && !l.inReach(s) }) == 0
}

// learnCommit lets a process without a leader hear that a roster in its log is
// committed. With the one before, it might wait for ever for the vote of a server
// that has the longer log and knows that it may no longer stand.
func (l *layer) learnCommit(g *greeting) {
	l.drive()
	// Any leader of this process's term must have the entry, since Raft acknowledges it.
	// And a storage that may yet be refused is not to be written to.
	if l.node == nil || l.leader != 0 || g.Term > l.marks.term || g.Committed.Index <= l.marks.commit || !l.listened() || l.successor() != nil {
		return
	}
	if term, err := (storage{l}).Term(g.Committed.Index); err == nil && term == g.Committed.Term {
		l.showSnapshot(g.Identity, &ledger{At: g.Committed, Roster: l.roster}) // Raft only moves its commit index
		l.loseLeader()
	}
}

// listened reports whether the process has run for long enough to have heard
// from all who are there.
func (l *layer) listened() bool { return l.ticks >= l.timeouts.Listen(l.self.Addr) }

// hasten has a voter without a leader try again soon, as something has changed.
func (l *layer) hasten() {
	if l.node != nil && l.leader == 0 && l.doublings >= votingDoublings {
		l.doublings = 1
		l.awaitTurn()
	}
}
