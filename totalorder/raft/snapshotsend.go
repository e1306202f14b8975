package raft

import (
	etcd "go.etcd.io/raft/v3"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// maxChunkReads bounds the requests that wait for the disk's files.
const maxChunkReads = chunksInFlight * view.MaxMembers

// A snapshotSender offers the stored snapshot to the servers that need it, and answers their requests
// for its chunks.
type snapshotSender struct {
	*environment
	store    *store
	loans    *loans
	cluster  *cluster
	network  *network
	node     *node
	election *election
	reports  *reportTable
}

// offer leaves alone a server that is copying the previous snapshot, since a new loan would free that
// file. If the server has given that copy up, its loan soon expires.
func (s *snapshotSender) offer(to serverID) {
	if s.loans.refuses(to) || s.loans.lendsPreviousTo(to) {
		return
	}
	stored := &s.store.meta.Snapshot
	s.loans.lend(to, stored, s.now)
	// Only a founder, whose application is still as new, can do without a file.
	if stored.hasFile() || stored.Config.isVoter(to) {
		msg := codec.Encode(stored)
		msg.Push(s.store.hard.term)
		s.network.send(to, kindOffer, msg)
	}
}

func (s *snapshotSender) onChunkRequest(from *peer, msg stack.Message) {
	var file, index uint64
	if !codec.Pop(&msg, &file, &index) || !s.mayServe(from.id) {
		return
	}
	from.respondedAt = s.now
	wanted := s.snapshotIn(file)
	if wanted == nil || index > wanted.Chunks {
		return
	}
	s.loans.lend(from.id, wanted, s.now)
	if index == wanted.Chunks {
		return // it only renews the loan
	}
	s.store.disk.readChunk(file, index, func(data []byte) {
		answer := stack.NewMessage(data)
		codec.Push(&answer, file, index)
		s.network.send(from.id, kindChunk, answer)
	})
}

func (s *snapshotSender) mayServe(id serverID) bool {
	if s.store.disk.chunks.Len() >= maxChunkReads {
		return false
	}
	return s.cluster.config.lists(id) && !s.loans.refuses(id) && !s.leavesCopiesToAnother()
}

// leavesCopiesToAnother reports whether the copies that have begun from this server had better start
// again from another leader, because this disk is slow.
func (s *snapshotSender) leavesCopiesToAnother() bool {
	anotherLeads := s.node.hasLeader() && !s.node.isLeader()
	return s.election.abstains() || anotherLeads && s.store.disk.health.wasSlow()
}

// snapshotIn returns the snapshot that has that file, or nil.
func (s *snapshotSender) snapshotIn(file uint64) *snapshot {
	switch file {
	case s.store.meta.Snapshot.File:
		return &s.store.meta.Snapshot
	case s.loans.previous.File:
		return &s.loans.previous
	default:
		return nil
	}
}

func (s *snapshotSender) tick() {
	if s.node.isLeader() {
		for _, to := range s.cluster.config.Servers {
			s.repeatOffer(&to)
		}
	}
	s.loans.expire(s.now - s.timeouts.Copy)
	if file, ok := s.loans.releasePrevious(); ok {
		s.store.disk.removeFile(file)
		s.tasks.deliver.Schedule() // a snapshot may be due
	}
}

// repeatOffer offers the snapshot again to a server that needs it and is not copying it.
func (s *snapshotSender) repeatOffer(to *server) {
	if to.ID == s.self.server || s.loans.refuses(to.ID) {
		return
	}
	if s.since(s.loans.byServer[to.ID].usedAt) < s.timeouts.CopyRetry {
		return
	}
	if s.node.leading.awaitsSnapshot(to.ID) {
		s.node.raw.ReportSnapshot(uint64(to.ID), etcd.SnapshotFailure) // Raft then asks for another offer
	} else if s.reports.isOwedSnapshot(to) {
		s.offer(to.ID)
	}
}
