package raft

import (
	"errors"
	"fmt"

	pb "go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"

	"github.com/pilha-go/pilha/internal/batch"
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/stack"
)

func batchEntry(b *batch.Batch) *pb.Entry {
	msg := b.Message(uint64(b.Sender))
	return &pb.Entry{Data: msg.Bytes()}
}

func batchOf(e *pb.Entry) (b batch.Batch, err error) {
	msg := stack.NewMessage(e.Data)
	if !codec.Pop(&msg, (*uint64)(&b.Sender)) || !b.Parse(msg) {
		err = fmt.Errorf("entry %d of the log is no batch", e.GetIndex())
	}
	return b, err
}

// rosterEntry makes every roster a change of configuration to Raft, which then
// allows one at a time and holds no election while one is committed and not
// applied. The change that it names is a blank: the real ones follow from the
// difference between two rosters.
func rosterEntry(r roster) *pb.Entry {
	blank := &pb.ConfChangeSingle{Type: pb.ConfChangeUpdateNode.Enum(), NodeId: new(uint64)}
	data, err := proto.Marshal(&pb.ConfChangeV2{Changes: []*pb.ConfChangeSingle{blank}, Context: encode(r)})
	if err != nil {
		panic(err) // no value of that type fails
	}
	return &pb.Entry{Type: pb.EntryConfChangeV2.Enum(), Data: data}
}

func isRoster(e *pb.Entry) bool { return e.GetType() == pb.EntryConfChangeV2 }

// rosterOf returns the roster in e, which must follow the one before.
func rosterOf(e *pb.Entry, before *roster) (r roster, err error) {
	var change pb.ConfChangeV2
	if err = proto.Unmarshal(e.Data, &change); err == nil {
		r, err = codec.Decode[roster](stack.NewMessage(change.Context))
	}
	if err == nil && (!r.valid() || r.Version != before.Version+1) {
		err = errors.New("its roster does not follow the one before")
	}
	if err != nil {
		err = fmt.Errorf("entry %d of the log: %w", e.GetIndex(), err)
	}
	return r, err
}
