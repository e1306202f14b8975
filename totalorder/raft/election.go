package raft

import (
	"time"

	"github.com/pilha-go/pilha/stack"
)

// Voters stand in the order of the configuration, one turn apart, so that the first usually wins
// unopposed. Each further attempt waits twice as long as the one before.
const (
	// maxDoublings lets the wait come to outlast a slow network, and syncs of several seconds.
	maxDoublings = 9
	// contestedDoublings is where the wait starts while another server's election is under way.
	contestedDoublings = 3
)

// An election decides when this server gives its leader up, and when it stands for election. It takes
// the place of Raft's own election timer.
type election struct {
	*environment
	node    *node
	store   *store
	cluster *cluster
	timer   *stack.Timer // runs onTurn

	leaderSilence int // ticks since the leader was heard
	leaderLostAt  int // when there last was a leader
	doublings     int // of the wait before the next attempt

	abstainUntil int // after it has resigned
	resignations int // since it last committed anything as the leader
}

// start begins afresh, with a node that has just started.
func (e *election) start() {
	e.leaderSilence = 0
	e.leaderLostAt = e.now
	e.doublings = 0
	e.abstainUntil = 0
	e.resignations = 0
	e.awaitTurn()
}

func (e *election) stop() { e.timer.Stop() }

// noteHeard takes a message from a server for a heartbeat, if that server is the leader.
func (e *election) noteHeard(from serverID) {
	if from == e.node.leader {
		e.leaderSilence = 0
	}
}

// tickFollower gives up a leader that has been silent for too long.
func (e *election) tickFollower() {
	e.leaderSilence++
	if e.leaderSilence >= e.timeouts.Heartbeat {
		e.node.forgetLeader()
	}
}

func (e *election) onLeaderChange(formerLeader serverID, formerTerm uint64) {
	e.leaderSilence = 0
	if formerLeader != 0 {
		e.leaderLostAt = e.now
		e.doublings = 0
	}
	if e.node.hasLeader() {
		e.stop()
		return
	}
	if e.node.term != formerTerm {
		e.doublings = max(e.doublings, contestedDoublings)
	}
	e.awaitTurn()
}

// hasLongBeenLeaderless reports whether an election has had all the time that it should need.
func (e *election) hasLongBeenLeaderless() bool {
	return !e.node.hasLeader() && e.since(e.leaderLostAt) >= e.timeouts.Leaderless
}

// awaitTurn sets the timer for this server's next attempt.
func (e *election) awaitTurn() {
	turn := e.timeouts.ElectionTurn
	backoff := turn << e.doublings
	jitter := time.Duration(e.port.Rand().Int64N(int64(backoff) / 2))
	if e.doublings == 0 {
		e.timer.After(turn*time.Duration(e.votersAhead()) + jitter)
	} else {
		e.timer.After(backoff + jitter)
	}
}

// votersAhead counts the voters in reach whose turn comes before this server's.
func (e *election) votersAhead() int {
	ahead := 0
	for _, s := range e.cluster.config.Servers {
		if s.ID == e.self.server {
			break
		}
		if s.IsVoter && e.cluster.inReach(&s) {
			ahead++
		}
	}
	return ahead
}

// hasten has a server without a leader try again soon, because something has changed.
func (e *election) hasten() {
	isWaiting := e.node.isRunning() && !e.node.hasLeader()
	if isWaiting && e.doublings >= contestedDoublings {
		e.doublings = 1
		e.awaitTurn()
	}
}

func (e *election) onTurn() {
	if e.mayStand() {
		e.port.Log().Debug("standing for election")
		e.node.campaign()
		e.doublings = min(e.doublings+1, maxDoublings)
	} else {
		e.doublings = min(e.doublings+1, contestedDoublings)
	}
	e.awaitTurn()
}

func (e *election) mayStand() bool {
	if e.self.departed || !e.cluster.isVoter() || !e.cluster.hasQuorum() {
		return false
	}
	if e.store.disk.health.isStalled() || e.abstains() || e.letsOthersGoFirst() {
		return false
	}
	return e.self.everAdmitted || e.trustsItsStorage()
}

// letsOthersGoFirst reports whether this server waits a while, since it would only hand the lead on.
func (e *election) letsOthersGoFirst() bool {
	waited := e.since(e.leaderLostAt)
	needsAnothersSnapshot := e.store.isLogFull() && !e.self.admitted
	if needsAnothersSnapshot && waited < e.timeouts.Leaderless {
		return true
	}
	return e.self.everAdmitted && e.self.leaving && waited <= 1
}

// trustsItsStorage reports whether a process that has just started has heard enough to go on with the
// group of its storage. Standing for election writes to the storage, which may yet have to be refused.
func (e *election) trustsItsStorage() bool {
	if e.cluster.successorGroup() != nil {
		return false
	}
	if e.hasListened() {
		return true
	}
	if e.cluster.config.voters() == 1 {
		// It may have been given the wrong directory, which its seeds will show once they have resolved.
		return !e.cluster.contacts.Seeded
	}
	// A voter that has not answered yet may have been forced to go on alone.
	return len(e.cluster.unreachedVoters()) == 0
}

// resign gives up the lead with no successor. For a while the server then abstains, and that while
// doubles if the lead keeps coming back to it.
func (e *election) resign() {
	e.abstainUntil = e.now + e.timeouts.Abstention<<e.resignations
	e.resignations = min(e.resignations+1, maxDoublings)
	e.node.enterTerm(e.store.hard.term + 1)
}

// abstains reports whether this server has resigned of late, and its disk is still bad. It then
// neither stands for election nor lends its snapshot.
func (e *election) abstains() bool { return e.now < e.abstainUntil && e.store.disk.health.wasSlow() }

// learnCommit lets a server without a leader learn from a hello that a configuration in its log is
// committed. Under the configuration before, it might wait for ever for the vote of a server that has
// the longer log and knows that it may no longer stand.
func (e *election) learnCommit(h *hello) {
	e.node.drive()
	if !e.node.isRunning() || e.node.hasLeader() {
		return
	}
	// Raft will acknowledge the entry to the leader of this server's term, so that leader must have it.
	if h.Term > e.store.hard.term {
		return
	}
	mayBeRefused := !e.hasListened() || e.cluster.successorGroup() != nil
	if mayBeRefused { // such a storage is not to be written to
		return
	}
	if h.Committed.Index > e.store.hard.commit && e.store.log.has(h.Committed) {
		e.node.showSnapshot(h.Server, &checkpoint{At: h.Committed, Config: e.cluster.config})
		e.node.forgetLeader()
	}
}
