package raft

import (
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

// receive handles a message from another server of the group, while the node is running.
func (r *replica) receive(from *peer, kind uint64, msg stack.Message) {
	isFromLeader := from.id == r.node.leader
	switch kind {
	case kindRaft:
		r.onRaft(from, msg)
	case kindSubmit:
		if r.node.isLeader() {
			r.leader.onSubmit(from, msg)
		}
	case kindReport:
		if r.node.isLeader() {
			r.leader.onReport(from, msg)
		}
	case kindOffer:
		r.onOffer(from, msg)
	case kindChunkRequest:
		r.sender.onChunkRequest(from, msg)
	case kindChunk:
		r.receiver.onChunk(from, msg)
	case kindLags:
		r.lags.onLags(from, msg)
	case kindResubmit:
		if isFromLeader {
			r.submitter.resubmit()
		}
	case kindStoreLevel:
		wanted, ok := msg.Pop()
		if ok && isFromLeader && wanted <= uint64(r.self.supportedLevel) {
			r.store.storeLevel(int(wanted))
		}
	}
}

func (r *replica) onRaft(from *peer, msg stack.Message) {
	m, match, ok := unpackRaft(msg)
	if !ok {
		return
	}
	r.node.drive()
	if r.ignores(from.id, m) {
		return
	}
	if r.showsLostEntries(m, match) {
		// Raft would panic, and the leader never takes back what it has counted. A higher term makes it
		// step down, and its successor asks afresh.
		r.port.Log().Error("the disk has lost entries that it had synced; fetching them again",
			"place", r.store.disk.place, "event", logevent.RaftEntriesLost)
		r.node.enterTerm(m.GetTerm() + 1)
		return
	}
	if m.GetType() == pb.MsgPreVote && from.id == r.node.leader {
		r.node.forgetLeader() // it would not stand for election if it still led
	}
	if m.GetType() == pb.MsgApp {
		r.node.skipCommitted(m)
	}
	r.node.stepFrom(from.id, m)

	switch m.GetType() {
	case pb.MsgHeartbeatResp, pb.MsgAppResp:
		from.respondedAt = r.now
	case pb.MsgApp:
		r.node.drive()
		r.election.noteHeard(from.id)
		if from.id == r.node.leader {
			r.node.answerEarly()
		}
	case pb.MsgHeartbeat:
		r.node.drive()
		r.election.noteHeard(from.id)
		if from.id == r.node.leader {
			r.node.syncedInView = m.GetIndex()
		}
		r.report()
	}
}

// ignores reports whether Raft must not see a message.
func (r *replica) ignores(from serverID, m *pb.Message) bool {
	if r.store.disk.waiters >= maxUnanswered {
		return true
	}
	switch m.GetType() {
	case pb.MsgApp:
		// A provisional server can store no entries. It gets its first from a snapshot.
		fitsEmptyLog := m.GetIndex() == 0
		return r.refusesAppends() || r.store.isProvisional() && fitsEmptyLog
	case pb.MsgAppResp:
		acknowledgesThisTerm := !m.GetReject() && m.GetTerm() == r.store.hard.term
		wasNeverSent := m.GetIndex() > r.store.log.last().Index
		return acknowledgesThisTerm && (wasNeverSent || r.node.isTooOldForProbe(from, m.GetIndex()))
	case pb.MsgVote, pb.MsgPreVote:
		return r.store.isProvisional() // it could not store its vote
	default:
		return false
	}
}

// refusesAppends reports whether the log must not grow any further. A server outside the view refuses
// only while a snapshot is on its way. If the leader has none to offer, the leader's own log is as long,
// and that is bounded too.
func (r *replica) refusesAppends() bool {
	if !r.store.isLogFull() {
		return false
	}
	isOverfull := r.store.logExcess() > overfullLog
	snapshotIsComing := r.receiver.isCopying() || r.receiver.expectsOffer()
	return r.reporter.isStuck() || isOverfull && snapshotIsComing
}

// showsLostEntries reports whether a heartbeat names an entry that this server has acknowledged and no
// longer has.
func (r *replica) showsLostEntries(m *pb.Message, match uint64) bool {
	if m.GetType() != pb.MsgHeartbeat || m.GetTerm() < r.store.hard.term {
		return false
	}
	return r.store.log.lacks(entryID{Term: m.GetLogTerm(), Index: max(match, m.GetCommit())})
}

// onOffer starts to copy the leader's snapshot, if the server has a use for it.
func (r *replica) onOffer(from *peer, msg stack.Message) {
	r.node.drive()
	offered := r.receiver.readOffer(msg)
	if offered == nil {
		return
	}
	if !r.receiver.needs(offered) {
		r.node.showSnapshot(from.id, &offered.checkpoint) // Raft answers that it has no need
		return
	}
	if r.self.leaving && r.self.admitted {
		r.endIncarnation(&offered.Config) // it could not see itself out of the view without the copy
	}
	if !r.receiver.wouldStart(from.id, offered) {
		return
	}
	r.port.Log().Debug("copying a snapshot",
		"index", offered.At.Index, "bytes", offered.Bytes, "event", logevent.RaftCopyingSnapshot)
	r.receiver.abandon()
	r.endIncarnation(&offered.Config) // it is going to skip views
	r.receiver.start(from.id, offered)
}

// onArriving takes a long message for the heartbeats, their answers or the chunks that wait behind it.
func (r *replica) onArriving(a layers.Arriving) {
	r.receiver.onArriving(a)
	if r.node.hasLeader() && r.cluster.addrOf(r.node.leader) == a.Peer {
		r.election.noteHeard(r.node.leader)
	}
	if !r.node.isLeader() {
		return
	}
	for _, s := range r.cluster.config.Servers {
		p := r.cluster.peers.find(s.ID)
		if p != nil && p.addr == a.Peer && r.cluster.isLinked(&s) {
			r.leader.noteBusyLink(p)
		}
	}
}

func (r *replica) onSuspicion(s layers.Suspicion) {
	r.cluster.noteSuspicion(s)
	leader := r.cluster.config.find(r.node.leader)
	if s.Suspected && leader != nil && leader.Incarnation == s.Peer {
		r.node.forgetLeader() // if the suspicion is wrong, the leader's next heartbeat sets that right
	}
	r.tasks.review.Schedule()
}

func (r *replica) onLinkDown(d layers.LinkDown) {
	r.cluster.contacts.Failed(d)
	r.tasks.review.Schedule()
	stack.Up(r.port, d)
	for _, p := range r.cluster.peers.all {
		if p.addr != d.Peer {
			continue
		}
		if d.Cause != layers.Broken { // a broken link may only need to be dialled again
			p.markDown()
		}
		switch {
		case r.node.isLeader():
			r.node.raw.ReportUnreachable(uint64(p.id))
		case p.id == r.node.leader && p.isDown:
			r.node.forgetLeader()
		case p.id == r.node.leader:
			r.submitter.resubmit()
		}
	}
}
