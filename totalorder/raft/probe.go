package raft

import (
	pb "go.etcd.io/raft/v3/raftpb"
	"go.etcd.io/raft/v3/tracker"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/layers"
)

// After an election or a broken link, Raft probes a follower: it sends no further entries until one append
// is acknowledged. That takes a sync, so a follower with a slow disk would deliver nothing for seconds.
// Such a follower therefore answers each append twice: at once with what it has synced before, and as
// usual once the append is synced. The first answer ends a probe, and otherwise tells the leader nothing new.

// syncedPrefix has two indexes up to which the log is synced and matches the log of this term's leader.
type syncedPrefix struct {
	// committed is a commit index that the disk holds, together with its entries. Every later leader has
	// those, and no crash lets another replace them. So it holds even before the current term is synced.
	committed uint64
	// acknowledged is the highest index that this server has already acknowledged in this term.
	acknowledged uint64
}

// noteAnswer is told of each answer to an append, as it is sent.
func (n *node) noteAnswer(m *pb.Message) {
	if !m.GetReject() && m.GetTerm() == n.term {
		n.synced.acknowledged = max(n.synced.acknowledged, m.GetIndex())
	}
}

// storeCommitIndex has the disk store the hard state alone. After a burst, that brings the early answer
// up to the entries which the other servers keep.
func (n *node) storeCommitIndex() {
	asker := n.raw
	commit := n.store.hard.commit
	n.store.commit(layers.Commit{}, func() {
		if n.raw == asker { // Raft may have been stopped meanwhile
			n.synced.committed = max(n.synced.committed, commit)
		}
	})
}

// answerEarly gives the leader the first of the two answers to an append.
func (n *node) answerEarly() {
	disk := n.store.disk
	// A stalled disk must not count towards the leader's quorum.
	answersLate := disk.commits.Len() > 0 && disk.health.wasSlow() && !disk.health.isStalled()
	index := max(n.synced.committed, n.synced.acknowledged)
	if answersLate && index > 0 && n.cluster.config.level() >= level.EarlyAnswers {
		n.transmit(&pb.Message{Type: pb.MsgAppResp.Enum(), To: new(uint64(n.leader)), Term: new(n.term), Index: &index})
	}
}

// isTooOldForProbe reports whether an acknowledgement would make Raft go on from an entry that this leader
// has dropped, and so ask for a snapshot. The follower may well have later entries, as its next answer shows.
func (n *node) isTooOldForProbe(from serverID, index uint64) bool {
	return n.isLeader() && index < n.store.log.base.Index && n.progress()[from].State == tracker.StateProbe
}

// skipCommitted takes off an append the entries that this server knows to be committed, if others follow.
// After an early answer the leader sends such entries again. Raft would drop the whole append, and reject
// all later ones until the disk had let the leader know.
func (n *node) skipCommitted(m *pb.Message) {
	commit := n.store.hard.commit
	if commit <= m.GetIndex() || commit >= m.GetIndex()+uint64(len(m.Entries)) {
		return
	}
	skipped := commit - m.GetIndex()
	m.Index = &commit
	m.LogTerm = m.Entries[skipped-1].Term
	m.Entries = m.Entries[skipped:]
}
