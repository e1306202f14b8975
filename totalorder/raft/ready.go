package raft

import (
	"slices"

	etcd "go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/layers"
)

// drive does all that Raft asks for. After it, the store and the node's fields agree with Raft, so a
// handler calls it first if it depends on them.
func (n *node) drive() {
	for n.isRunning() && n.raw.HasReady() {
		n.handleReady(n.raw.Ready().Messages)
		n.followLeader()
	}
}

func (n *node) handleReady(messages []*pb.Message) {
	var voteRequests []*pb.Message
	for _, m := range messages {
		switch {
		case m.GetType() == pb.MsgVote:
			// Raft would send these at once, and may win on the others' votes alone. A leader that then
			// lost its unsynced term could lead that term again, with other entries. So the requests
			// wait for the append, which comes later in this list.
			voteRequests = append(voteRequests, m)
		case m.GetTo() == etcd.LocalAppendThread:
			m.Responses = slices.Concat(voteRequests, m.Responses) // in front, since persist looks at the last
			n.persist(m)
		case m.GetTo() == etcd.LocalApplyThread:
			for _, e := range m.Entries {
				n.apply(e)
			}
			n.route(m.Responses)
			n.tasks.deliver.Schedule()
		default:
			n.transmit(m)
		}
	}
}

// followLeader takes over Raft's leader and term, if either has changed.
func (n *node) followLeader() {
	status := n.raw.BasicStatus()
	formerLeader := n.leader
	formerTerm := n.term
	n.leader = serverID(status.Lead)
	n.term = status.GetTerm()
	if n.leader == formerLeader && n.term == formerTerm {
		return
	}
	if n.term != formerTerm {
		n.synced.acknowledged = 0
	}
	n.leading = nil
	if status.RaftState == etcd.StateLeader {
		n.leading = &leaderState{electedAt: n.now}
	}
	n.observer.onLeaderChange(formerLeader, formerTerm)
}

// route hands each message to Raft itself or to the network.
func (n *node) route(messages []*pb.Message) {
	for _, m := range messages {
		if m.GetTo() == uint64(n.self.server) {
			n.step(m)
		} else {
			n.transmit(m)
		}
	}
}

func (n *node) transmit(m *pb.Message) {
	to := serverID(m.GetTo())
	var match uint64
	switch m.GetType() {
	case pb.MsgSnap:
		n.observer.onSnapshotNeeded(to)
		return
	case pb.MsgHeartbeatResp:
		// A leader must not count towards its quorum a server that can store nothing. It would stay
		// in office, unable to commit, while a majority could elect another.
		if n.store.disk.health.isStalled() {
			return
		}
	case pb.MsgAppResp:
		n.noteAnswer(m)
	case pb.MsgHeartbeat:
		match = n.completeHeartbeat(m)
	}
	n.network.send(to, kindRaft, packRaft(m, match))
}

// completeHeartbeat names the last entry that the follower should have. The follower checks that it
// still has that very entry before it commits anything, in case its disk has lost synced data.
//
// The heartbeat's index, which Raft does not use, tells the follower how much of the log to keep.
func (n *node) completeHeartbeat(m *pb.Message) (match uint64) {
	if n.cluster.config.level() >= level.SyncedInView {
		m.Index = new(n.syncedInView)
	}
	if n.isLeader() && n.term == m.GetTerm() {
		match = n.leading.progress[serverID(m.GetTo())].Match
	}
	term, err := n.store.log.term(max(match, m.GetCommit()))
	if err != nil {
		m.Commit = nil // the follower could not check it
		return match
	}
	m.LogTerm = &term
	return match
}

// persist stores what Raft asks for, and only then lets out the acknowledgements and votes that
// depend on it. A new commit index alone is not worth a sync, since the next leader finds it again.
//
// Raft is told at once that the entries are stored, since it can read them from memory. It then hands
// them over as soon as a majority has synced them, with or without this server. This server's own
// acknowledgement still waits for the disk.
func (n *node) persist(m *pb.Message) {
	before := n.store.hard
	if m.Term != nil {
		n.store.hard = hardState{term: m.GetTerm(), vote: m.GetVote(), commit: m.GetCommit()}
	}
	if m.Snapshot != nil {
		n.observer.onSnapshotAccepted()
	}
	change := n.store.append(m.Entries)

	afterSync, atOnce := splitResponses(m.Responses)
	asker := n.raw
	var storedCommit uint64 // zero unless the hard state is stored
	respond := func() {
		if n.raw == asker { // Raft may have been stopped meanwhile
			n.synced.committed = max(n.synced.committed, storedCommit)
			n.route(afterSync)
		}
	}
	hasNewVote := n.store.hard.term != before.term || n.store.hard.vote != before.vote
	needsSync := len(change.Put) > 0 || hasNewVote
	if needsSync && !n.store.isProvisional() {
		storedCommit = n.store.hard.commit
		n.store.commit(change, respond)
	} else if len(afterSync) > 0 {
		n.store.disk.whenStored(respond)
	}
	n.route(atOnce)
}

// splitResponses takes off the message that tells Raft that its entries are stored. Raft puts it last.
func splitResponses(all []*pb.Message) (others, stored []*pb.Message) {
	last := len(all) - 1
	if last >= 0 && all[last].GetType() == pb.MsgStorageAppendResp {
		return all[:last], all[last:]
	}
	return all, nil
}

// apply takes a committed entry as far as Raft is concerned, which is only its configuration. The
// deliverer reads the log a second time, at the application's pace.
func (n *node) apply(e *pb.Entry) {
	n.applied = e.GetIndex()
	if n.isLeader() && !n.leading.isCurrent && e.GetTerm() == n.term {
		n.leading.isCurrent = true
		n.tasks.review.Schedule()
	}
	if !isConfiguration(e) {
		return
	}
	next, err := configurationOf(e, &n.cluster.config)
	if err != nil {
		n.port.Fail(err)
		return
	}
	n.cluster.configAt = idOf(e)
	for _, change := range n.cluster.config.changesTo(&next) {
		n.raw.ApplyConfChange(change)
	}
	if n.isLeader() {
		n.leading.isReconfiguring = false
	}
	n.observer.onConfiguration(next)
	// The commit index is stored now. Otherwise a restart might wait for a voter that has gone.
	n.store.commit(layers.Commit{}, func() { n.cluster.markStored(next) })
}
