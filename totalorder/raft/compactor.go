package raft

import (
	"cmp"

	"github.com/pilha-go/pilha/internal/logevent"
)

// The log is also in memory, so it is bounded. These bounds are on its excess: by how many bytes it is
// larger than the snapshot.
//
// Only a server in the view has an application to take a snapshot of, and so to shorten its log. A
// member whose log is full stops the senders until it has. Any other server with a full log stays
// outside the view and copies the leader's snapshot, unless there is no member to take one.
const (
	// maxLogSize bounds the growth of the log that brings a snapshot on.
	maxLogSize = 64 << 20
	// nearlyFullLog is how much a leader keeps for the sake of a server that is not a member. The rest
	// of a full log is room for the members to go on meanwhile.
	nearlyFullLog = fullLog - 32<<20
	// fullLog is where the senders wait for a new snapshot.
	fullLog = 2 * maxLogSize
	// overfullLog is where a server outside the view takes no more entries until it has copied a snapshot.
	overfullLog = fullLog + maxLogSize
)

// maxViewLag bounds the log that every server keeps for those in the view, in case it becomes the leader.
// A member's deliveries are at most a window behind, and its disk may lack the appends before those.
const maxViewLag = window + appendBytes

// A compactor frees the entries in memory that the snapshot covers and that no follower is about to need.
type compactor struct {
	*environment
	store   *store
	loans   *loans
	cluster *cluster
	node    *node
	reports *reportTable
}

// trim frees all that it can, except a short tail for a follower that falls behind.
func (c *compactor) trim() {
	if !c.cluster.hasConfig() {
		return
	}
	if c.node.isLeader() {
		c.node.syncedInView = c.measureSyncedInView()
	}
	needs := c.followersNeeds()
	if c.store.logExcess() > nearlyFullLog && c.cluster.config.hasMember() {
		c.giveUpLaggards(needs)
	}
	unneeded := min(c.store.snapshotIndex(), c.viewsNeed())
	for _, index := range needs {
		unneeded = min(unneeded, index)
	}
	log := &c.store.log
	tail := c.options.LogSize / 2
	upTo := unneeded
	for upTo > log.base.Index && log.costBetween(upTo, unneeded) < tail {
		upTo--
	}
	log.trim(upTo)
	c.tasks.submit.Schedule() // there may be room again
}

// measureSyncedInView runs on the leader. It leaves out those who are stuck, and so about to be excluded.
func (c *compactor) measureSyncedInView() uint64 {
	synced := c.node.applied
	for _, s := range c.cluster.config.Servers {
		if s.inView() && !c.reports.ofIncarnation(&s).Stuck {
			synced = min(synced, c.node.leading.progress[s.ID].Match)
		}
	}
	return synced
}

// viewsNeed returns the index after which some server in the view may need the log. A leader without
// those entries would have to exclude that server, and a new leader does not know yet who needs what.
func (c *compactor) viewsNeed() uint64 {
	return max(c.node.syncedInView, c.store.log.startOfLast(maxViewLag))
}

// followersNeeds returns, on the leader, the index after which each follower needs the log. It leaves
// out those that are not catching up, and those that the log can no longer help.
func (c *compactor) followersNeeds() map[serverID]uint64 {
	needs := map[serverID]uint64{}
	if !c.node.isLeader() {
		return needs
	}
	base := c.store.log.base.Index
	for id, progress := range c.node.progress() {
		s := c.cluster.config.find(id)
		if s == nil || !c.isCatchingUp(s) {
			continue
		}
		// Raft waits for the latest snapshot, even if the server is copying the one before.
		copied := cmp.Or(c.loans.indexLentTo(id), progress.PendingSnapshot)
		index := max(progress.Match, copied)
		if s.IsMember {
			// The window is measured from the last entry that each member has delivered.
			delivered := max(c.reports.ofIncarnation(s).Delivered, base)
			index = min(index, delivered)
		}
		if index >= base {
			needs[id] = index
		}
	}
	return needs
}

// isCatchingUp reports whether a server hears the leader, and can take entries in.
func (c *compactor) isCatchingUp(s *server) bool {
	f := c.reports.ofServer(s.ID)
	if f != nil && f.Stuck {
		return false
	}
	if c.loans.lendsTo(s.ID) {
		return true // a copy outlasts a short break in the link, and is of no use without the log after it
	}
	// On a thin link, the hellos and heartbeats wait behind the appends, and one append takes many seconds.
	p := c.cluster.peers.find(s.ID)
	answersAppends := p != nil && c.since(p.respondedAt) < c.timeouts.Learner
	hearsLeader := c.cluster.inReach(s) || answersAppends
	return f != nil && hearsLeader && !c.loans.refuses(s.ID)
}

func (c *compactor) isAvailable(s *server) bool {
	return c.cluster.inReach(s) && !c.loans.refuses(s.ID)
}

// giveUpLaggards stops keeping the log, and old snapshots, for the servers that are far behind and not
// members. Otherwise the log would fill and stop the members. It spares a server that the majority
// needs, and one without which the log would be no shorter. It takes those given up out of needs.
func (c *compactor) giveUpLaggards(needs map[serverID]uint64) {
	stored := &c.store.meta.Snapshot
	farBehind := (nearlyFullLog + int(stored.Bytes)) / 2
	loansDelayNextSnapshot := c.self.admitted && !c.loans.mayReplace(stored)
	for _, s := range c.cluster.config.Servers {
		if s.IsMember || s.ID == c.self.server {
			continue
		}
		index, needsLog := needs[s.ID]
		if !needsLog && !c.loans.lendsTo(s.ID) {
			continue
		}
		if !needsLog {
			index = c.loans.indexLentTo(s.ID)
		}
		behind := c.store.log.costAfter(index)
		keepsLogLong := index < stored.At.Index || loansDelayNextSnapshot
		if behind <= farBehind || !keepsLogLong || !c.hasQuorumWithout(s.ID) {
			continue
		}
		c.port.Log().Warn("gave up bringing a server up to date, as the group writes faster than it takes in; "+
			"it will be tried again",
			"server", s.Name, "behind_bytes", behind, "event", logevent.RaftCopyGivenUp)
		c.loans.refuse(s.ID, c.now+c.timeouts.Copy)
		delete(needs, s.ID)
	}
}

func (c *compactor) hasQuorumWithout(id serverID) bool {
	return c.cluster.config.quorum(func(s *server) bool { return s.ID != id && c.isAvailable(s) })
}

// endRefusals lets those that were given up try again: after a while, or as soon as the majority
// needs them.
func (c *compactor) endRefusals() {
	if c.cluster.config.quorum(c.isAvailable) {
		c.loans.endRefusalsDue(c.now)
	} else {
		c.loans.endAllRefusals()
	}
}
