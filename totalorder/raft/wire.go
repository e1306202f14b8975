package raft

import (
	"net/netip"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

// Kinds of datagram. All but a greeting go on with the group, and the identities
// of the sender and the receiver. Any may be lost, and is then sent again.
const (
	kindGreeting   = iota + membership.KindDiskGreeting // greeting
	kindRaft                                            // see packRaft
	kindSubmit                                          // the sender, how many of its messages it has delivered, and a batch
	kindStanding                                        // standing
	kindOffer                                           // a term, and a snapshot
	kindWant                                            // a file and an index
	kindChunk                                           // a file, an index and the data
	kindForce                                           // then 1 for a FORCE that goes ahead anyway
	kindLags                                            // []lag
	kindStoreLevel                                      // a feature level; only for a server that supports it
	kindResubmit                                        // there is room again for batches that were dropped; not for the first release
)

func (l *layer) post(addr netip.AddrPort, msg stack.Message) {
	if addr.IsValid() && addr != l.self.Addr {
		stack.Down(l.port, layers.Datagram{Peer: addr, Msg: msg})
	}
}

// send sends one of this layer's messages to a server of the group.
func (l *layer) send(to identity, kind uint64, msg stack.Message) {
	codec.Push(&msg, kind, uint64(l.group), uint64(l.identity), uint64(to))
	l.post(l.addrOf(to), msg)
}

func (l *layer) onDatagram(d layers.Datagram) {
	kind, ok := d.Msg.Pop()
	var group, from, to uint64
	switch {
	case !ok || !l.begun || l.departed:
	case kind == layers.Passing:
		stack.Up(l.port, d)
	case kind == kindGreeting:
		if g, err := codec.Decode[greeting](d.Msg); err == nil {
			l.onGreeting(d.Peer, &g)
		}
	case kind == membership.KindMemoryGreeting, kind == membership.KindStranger:
		l.meetStranger(kind, d)
	case kind == membership.KindMeshGreeting, kind == membership.KindOtherFamily:
		l.contacts.MeetOtherFamily(l.port, kind, d, l.head.Group != 0 || l.group != 0)
	case !codec.Pop(&d.Msg, &group, &from, &to) || l.node == nil:
	case group == uint64(l.group) && to == uint64(l.identity) && from != to && identity(from).valid():
		if p := l.hear(identity(from), d.Peer); p != nil {
			l.dispatch(p, kind, d.Msg)
		}
	}
}

func (l *layer) dispatch(from *peer, kind uint64, msg stack.Message) {
	switch kind {
	case kindRaft:
		if m, match, ok := unpackRaft(msg); ok {
			l.onRaft(from, m, match)
		}
	case kindSubmit:
		l.onSubmit(from, msg)
	case kindStanding:
		l.onStanding(from, msg)
	case kindOffer:
		l.onOffer(from, msg)
	case kindWant:
		l.onWant(from, msg)
	case kindChunk:
		l.onChunk(from, msg)
	case kindLags:
		l.onLags(from, msg)
	case kindResubmit:
		if from.identity == l.leader {
			l.resubmit()
		}
	case kindStoreLevel:
		l.onStoreLevel(from, msg)
	case kindForce:
		l.onForceRequest(msg)
	}
}

// Flags of a Raft message.
const (
	flagReject   = 1 << iota
	flagTransfer // a vote is asked for at the leader's wish
)

// transferContext is the only context that Raft sends, without ReadIndex.
const transferContext = "CampaignTransfer"

// packRaft lays a message out as numbers, then the term, type and length of each
// entry before its data. Unlike protobuf, that is read without copying. Match is,
// on a heartbeat, how far the leader believes the receiver's log to go.
func packRaft(m *pb.Message, match uint64) stack.Message {
	var flags uint64
	if m.GetReject() {
		flags |= flagReject
	}
	if string(m.Context) == transferContext {
		flags |= flagTransfer
	}
	size := 0
	for _, e := range m.Entries {
		size += len(e.Data) + 16
	}
	body := make([]byte, 0, size)
	for _, e := range m.Entries {
		header := codec.Header(e.GetTerm(), uint64(e.GetType()), uint64(len(e.Data)))
		body = append(header.AppendTo(body), e.Data...)
	}
	msg := stack.NewMessage(body)
	codec.Push(&msg, uint64(m.GetType()), m.GetTerm(), m.GetLogTerm(), m.GetIndex(), m.GetCommit(), m.GetRejectHint(), flags, match)
	return msg
}

// unpackRaft lets through only what one server sends another; Raft trusts the rest.
func unpackRaft(msg stack.Message) (m *pb.Message, match uint64, ok bool) {
	var n struct{ kind, term, logTerm, index, commit, hint, flags uint64 }
	if !codec.Pop(&msg, &n.kind, &n.term, &n.logTerm, &n.index, &n.commit, &n.hint, &n.flags, &match) ||
		n.term == 0 || max(n.kind, n.term, n.index) >= 1<<62 {
		return nil, 0, false
	}
	m = &pb.Message{
		Type: pb.MessageType(n.kind).Enum(), Term: &n.term, LogTerm: &n.logTerm, Index: &n.index,
		Commit: &n.commit, RejectHint: &n.hint, Reject: new(n.flags&flagReject != 0),
	}
	switch m.GetType() {
	case pb.MsgVote:
		if n.flags&flagTransfer != 0 {
			m.Context = []byte(transferContext)
		}
	case pb.MsgApp, pb.MsgAppResp, pb.MsgHeartbeat, pb.MsgHeartbeatResp, pb.MsgVoteResp, pb.MsgPreVote, pb.MsgPreVoteResp, pb.MsgTimeoutNow:
	default:
		return nil, 0, false
	}
	for before := n.logTerm; msg.Len() > 0; {
		var term, kind uint64
		whole := codec.Pop(&msg, &term, &kind)
		data, ok := msg.PopBytes()
		if !whole || !ok || term < max(before, 1) || term > n.term || kind != uint64(pb.EntryNormal) && kind != uint64(pb.EntryConfChangeV2) {
			return nil, 0, false
		}
		index := n.index + uint64(len(m.Entries)) + 1
		m.Entries, before = append(m.Entries, &pb.Entry{Term: &term, Index: &index, Type: pb.EntryType(kind).Enum(), Data: data}), term
	}
	return m, match, true
}
