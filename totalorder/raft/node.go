package raft

import (
	"fmt"
	"io"
	stdlog "log"

	etcd "go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
	"go.etcd.io/raft/v3/tracker"

	"github.com/pilha-go/pilha/layers"
)

const (
	// appendSize bounds the entries in one append message, unless it has only one.
	appendSize = 256 << 10
	// maxAppends and appendBytes bound what is on its way to one follower, or waits for its disk. The
	// number is high because a slow disk takes seconds' worth of small appends in one sync.
	maxAppends  = 16 << 10
	appendBytes = 4 << 20
	// maxUnanswered bounds the messages whose answers wait for the disk.
	maxUnanswered = 4 * maxAppends
)

// A node runs etcd's Raft state machine on the store and the network. This file has its commands,
// and ready.go carries out what Raft asks for in return.
type node struct {
	*environment
	store    *store
	cluster  *cluster
	network  *network
	observer nodeObserver

	raw     *etcd.RawNode // nil while the process is in no group
	applied uint64        // the last entry that Raft has handed over as committed

	// These follow Raft at the end of each round of drive.
	leader  serverID // zero if none is known
	term    uint64
	leading *leaderState // nil unless this server leads

	synced syncedPrefix
	// syncedInView is an index up to which those in the view have synced the log, or zero if that is not
	// known. The leader's compactor measures it, and the heartbeats carry it to the others.
	syncedInView uint64
}

// A nodeObserver hears of what happens in Raft, during [node.drive].
type nodeObserver interface {
	// onLeaderChange follows a change of the leader or the term, and is given the earlier ones.
	onLeaderChange(formerLeader serverID, formerTerm uint64)
	// onConfiguration is given each committed configuration, once Raft counts its votes by it.
	onConfiguration(configuration)
	// onSnapshotNeeded names a follower that needs entries which this leader has dropped.
	onSnapshotNeeded(follower serverID)
	// onSnapshotAccepted says that Raft has replaced its log by the snapshot that it was shown.
	onSnapshotAccepted()
}

// leaderState is what a node keeps for one term as the leader.
type leaderState struct {
	electedAt int
	// isCurrent is true once it has applied an entry of its own term, and so every earlier configuration.
	isCurrent bool
	// isReconfiguring is true while a configuration that it has proposed is not yet applied.
	isReconfiguring bool

	// progress is a copy of Raft's, from the last tick or review.
	progress          map[serverID]tracker.Progress
	appliedAtLastTick uint64
}

func (n *node) isRunning() bool { return n.raw != nil }
func (n *node) isLeader() bool  { return n.leading != nil }
func (n *node) hasLeader() bool { return n.leader != 0 }

// replay finds the latest committed configuration in the store, before Raft is started on it.
func (n *node) replay() {
	stored := &n.store.meta.Snapshot
	n.applied = stored.At.Index
	n.cluster.config = stored.Config
	n.cluster.configAt = stored.At
	for n.applied < n.store.hard.commit {
		n.applied++
		e := n.store.log.at(n.applied)
		if !isConfiguration(e) {
			continue
		}
		next, err := configurationOf(e, &n.cluster.config)
		if err != nil {
			n.port.Fail(err)
			continue
		}
		n.cluster.configAt = idOf(e)
		n.cluster.setConfig(next)
	}
	n.cluster.storedConfig = n.cluster.config
}

func (n *node) start() error {
	raw, err := etcd.NewRawNode(&etcd.Config{
		ID:                 uint64(n.self.server),
		Storage:            raftStorage{store: n.store, cluster: n.cluster},
		Applied:            n.applied,
		AsyncStorageWrites: true,
		Logger:             quietLogger{&etcd.DefaultLogger{Logger: stdlog.New(io.Discard, "", 0)}},

		HeartbeatTick:             1,
		ElectionTick:              n.timeouts.Quorum,
		PreVote:                   true,
		CheckQuorum:               true,
		StepDownOnRemoval:         true,
		DisableProposalForwarding: true,

		MaxSizePerMsg:            appendSize,
		MaxInflightMsgs:          maxAppends,
		MaxInflightBytes:         appendBytes,
		MaxCommittedSizePerReady: layers.MaxBacklog,
	})
	if err != nil {
		return fmt.Errorf("starting Raft: %w", err)
	}
	n.raw = raw
	return nil
}

func (n *node) stop() {
	n.raw = nil
	n.leader = 0
	n.term = 0
	n.leading = nil
	n.synced = syncedPrefix{}
	n.syncedInView = 0
}

// A quietLogger drops Raft's messages, since this layer logs in its own words. A panic still stops the stack.
type quietLogger struct{ *etcd.DefaultLogger }

func (quietLogger) Infof(string, ...any) {}

func (n *node) step(m *pb.Message) {
	_ = n.raw.Step(m) // it only refuses answers from servers that it does not know
	n.tasks.drive.Schedule()
}

// stepFrom gives Raft a message as one from another server.
func (n *node) stepFrom(from serverID, m *pb.Message) {
	m.From = new(uint64(from))
	m.To = new(uint64(n.self.server))
	n.step(m)
}

// tick is for the leader alone. A follower's election timer would draw on global randomness.
func (n *node) tick() {
	n.raw.Tick()
	n.tasks.drive.Schedule()
}

func (n *node) campaign() {
	_ = n.raw.Campaign() // it cannot fail
	n.tasks.drive.Schedule()
}

// forgetLeader frees the server to vote for another.
func (n *node) forgetLeader() {
	_ = n.raw.ForgetLeader() // it cannot fail
	n.drive()
}

// enterTerm makes this server a follower in a later term, without a leader. Raft has no call for
// that, but does it for any message with a later term.
func (n *node) enterTerm(term uint64) {
	n.step(&pb.Message{Type: pb.MsgAppResp.Enum(), From: new(etcd.LocalAppendThread), Term: &term})
}

// propose reports whether the entries are now in the leader's log.
func (n *node) propose(entries ...*pb.Entry) bool {
	n.tasks.drive.Schedule()
	err := n.raw.Step(&pb.Message{Type: pb.MsgProp.Enum(), From: new(uint64(n.self.server)), Entries: entries})
	return err == nil
}

func (n *node) isTransferringLead() bool { return n.raw.BasicStatus().LeadTransferee != 0 }

func (n *node) transferLead(to serverID) {
	n.raw.TransferLeader(uint64(to))
	n.tasks.drive.Schedule()
}

// showSnapshot tells Raft of a snapshot, as if a leader had just sent it. If the log already has that
// entry, Raft only moves its commit index. Otherwise it accepts the snapshot in place of the log.
func (n *node) showSnapshot(from serverID, c *checkpoint) {
	at := c.At
	servers := c.Config.confState()
	if !c.Config.lists(n.self.server) {
		// The snapshot is older than this server. Raft ignores one that does not name the receiver.
		servers.Learners = append(servers.Learners, uint64(n.self.server))
	}
	n.stepFrom(from, &pb.Message{
		Type:     pb.MsgSnap.Enum(),
		Term:     new(n.store.hard.term),
		Snapshot: &pb.Snapshot{Metadata: &pb.SnapshotMetadata{Index: &at.Index, Term: &at.Term, ConfState: servers}},
	})
}

// progress returns how far the leader has come with each server, at this moment.
func (n *node) progress() map[serverID]tracker.Progress {
	all := map[serverID]tracker.Progress{}
	n.raw.WithProgress(func(id uint64, _ etcd.ProgressType, p tracker.Progress) { all[serverID(id)] = p })
	return all
}

// awaitsSnapshot reports whether Raft sends a follower no entries until it has copied a snapshot.
func (s *leaderState) awaitsSnapshot(id serverID) bool {
	return s.progress[id].State == tracker.StateSnapshot
}
