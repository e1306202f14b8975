package raft

import (
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/stack"
)

// Flags of a Raft message.
const (
	flagReject   = 1 << iota
	flagTransfer // a vote is asked for at the leader's wish
)

const (
	// transferContext is the only context that Raft sends, since this layer does not use ReadIndex.
	transferContext = "CampaignTransfer"
	// entryHeaderSize is room enough for what precedes a usual entry's data.
	entryHeaderSize = 16
	// maxNumber bounds the terms and indexes that are accepted, so that counting on cannot overflow.
	maxNumber = 1 << 62
)

// packRaft lays a message out as numbers, followed by the term, type, length and data of each entry.
// Unlike protobuf, that can be read without copying. On a heartbeat, match is how far the leader
// believes the receiver's log to go.
func packRaft(m *pb.Message, match uint64) stack.Message {
	var flags uint64
	if m.GetReject() {
		flags |= flagReject
	}
	if string(m.Context) == transferContext {
		flags |= flagTransfer
	}
	msg := stack.NewMessage(packEntries(m.Entries))
	codec.Push(&msg,
		uint64(m.GetType()), m.GetTerm(), m.GetLogTerm(), m.GetIndex(), m.GetCommit(), m.GetRejectHint(), flags, match)
	return msg
}

func packEntries(entries []*pb.Entry) []byte {
	size := 0
	for _, e := range entries {
		size += len(e.Data) + entryHeaderSize
	}
	body := make([]byte, 0, size)
	for _, e := range entries {
		header := codec.Header(e.GetTerm(), uint64(e.GetType()), uint64(len(e.Data)))
		body = header.AppendTo(body)
		body = append(body, e.Data...)
	}
	return body
}

// unpackRaft undoes packRaft. Raft trusts its input, so this lets through only what one server
// may send to another.
func unpackRaft(msg stack.Message) (m *pb.Message, match uint64, ok bool) {
	var n struct{ kind, term, logTerm, index, commit, hint, flags uint64 }
	if !codec.Pop(&msg, &n.kind, &n.term, &n.logTerm, &n.index, &n.commit, &n.hint, &n.flags, &match) {
		return nil, 0, false
	}
	if n.term == 0 || max(n.kind, n.term, n.index) >= maxNumber {
		return nil, 0, false
	}
	m = &pb.Message{
		Type:       pb.MessageType(n.kind).Enum(),
		Term:       &n.term,
		LogTerm:    &n.logTerm,
		Index:      &n.index,
		Commit:     &n.commit,
		RejectHint: &n.hint,
		Reject:     new(n.flags&flagReject != 0),
	}
	if !travelsBetweenServers(m.GetType()) {
		return nil, 0, false
	}
	if m.GetType() == pb.MsgVote && n.flags&flagTransfer != 0 {
		m.Context = []byte(transferContext)
	}
	m.Entries, ok = unpackEntries(msg, entryID{Term: n.logTerm, Index: n.index}, n.term)
	if !ok {
		return nil, 0, false
	}
	return m, match, true
}

func travelsBetweenServers(kind pb.MessageType) bool {
	switch kind {
	case pb.MsgApp, pb.MsgAppResp, pb.MsgHeartbeat, pb.MsgHeartbeatResp,
		pb.MsgVote, pb.MsgVoteResp, pb.MsgPreVote, pb.MsgPreVoteResp, pb.MsgTimeoutNow:
		return true
	default:
		return false
	}
}

// unpackEntries returns the entries that follow previous. Their terms never fall, and none is above
// that of the sender.
func unpackEntries(msg stack.Message, previous entryID, senderTerm uint64) (entries []*pb.Entry, ok bool) {
	for msg.Len() > 0 {
		var term, kind uint64
		hasHeader := codec.Pop(&msg, &term, &kind)
		data, hasData := msg.PopBytes()
		if !hasHeader || !hasData {
			return nil, false
		}
		isInOrder := max(previous.Term, 1) <= term && term <= senderTerm
		isKnown := kind == uint64(pb.EntryNormal) || kind == uint64(pb.EntryConfChangeV2)
		if !isInOrder || !isKnown {
			return nil, false
		}
		index := previous.Index + 1
		entries = append(entries, &pb.Entry{Term: &term, Index: &index, Type: pb.EntryType(kind).Enum(), Data: data})
		previous = entryID{Term: term, Index: index}
	}
	return entries, true
}
