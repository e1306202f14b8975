package raft

import pb "go.etcd.io/raft/v3/raftpb"

// raftStorage is the store as etcd's Raft reads it.
type raftStorage struct {
	store   *store
	cluster *cluster
}

func (s raftStorage) InitialState() (*pb.HardState, *pb.ConfState, error) {
	hard := s.store.hard
	return &pb.HardState{Term: &hard.term, Vote: &hard.vote, Commit: &hard.commit}, s.cluster.config.confState(), nil
}

func (s raftStorage) Entries(lo, hi, maxSize uint64) ([]*pb.Entry, error) {
	return s.store.log.slice(lo, hi, maxSize)
}

func (s raftStorage) Term(index uint64) (uint64, error) { return s.store.log.term(index) }

func (s raftStorage) FirstIndex() (uint64, error) { return s.store.log.base.Index + 1, nil }

func (s raftStorage) LastIndex() (uint64, error) { return s.store.log.last().Index, nil }

// Snapshot says only where the stored snapshot is, since its data does not go through Raft.
func (s raftStorage) Snapshot() (*pb.Snapshot, error) {
	at := s.store.meta.Snapshot.At
	return &pb.Snapshot{Metadata: &pb.SnapshotMetadata{Index: &at.Index, Term: &at.Term}}, nil
}
