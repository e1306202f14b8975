package raft

import (
	"fmt"

	pb "go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"

	"github.com/pilha-go/pilha/internal/batch"
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/stack"
)

// An entryID identifies an entry of the log. It is stored under the names of its fields.
type entryID struct{ Term, Index uint64 }

func idOf(e *pb.Entry) entryID { return entryID{Term: e.GetTerm(), Index: e.GetIndex()} }

// after reports whether a log that ends at id is more up to date than one that ends at other.
func (id entryID) after(other entryID) bool {
	if id.Term != other.Term {
		return id.Term > other.Term
	}
	return id.Index > other.Index
}

func batchEntry(b *batch.Batch) *pb.Entry {
	msg := b.Message(uint64(b.Sender))
	return &pb.Entry{Data: msg.Bytes()}
}

func batchOf(e *pb.Entry) (batch.Batch, error) {
	var b batch.Batch
	msg := stack.NewMessage(e.Data)
	if !codec.Pop(&msg, (*uint64)(&b.Sender)) || !b.Parse(msg) {
		return b, fmt.Errorf("entry %d of the log is no batch", e.GetIndex())
	}
	return b, nil
}

// configurationEntry marks every configuration as a change of voters, even one that changes only the
// view. Raft then allows one at a time, and holds no election while one is committed and not applied.
// The change that the entry names does nothing: the real ones come from [configuration.changesTo].
func configurationEntry(c configuration) *pb.Entry {
	noChange := &pb.ConfChangeSingle{Type: pb.ConfChangeUpdateNode.Enum(), NodeId: new(uint64)}
	data, err := proto.Marshal(&pb.ConfChangeV2{Changes: []*pb.ConfChangeSingle{noChange}, Context: encode(c)})
	if err != nil {
		panic(err) // no value of that type fails
	}
	return &pb.Entry{Type: pb.EntryConfChangeV2.Enum(), Data: data}
}

func isConfiguration(e *pb.Entry) bool { return e.GetType() == pb.EntryConfChangeV2 }

// configurationOf returns the configuration in e, which must be the one after previous.
func configurationOf(e *pb.Entry, previous *configuration) (configuration, error) {
	var change pb.ConfChangeV2
	if err := proto.Unmarshal(e.Data, &change); err != nil {
		return configuration{}, fmt.Errorf("entry %d of the log: %w", e.GetIndex(), err)
	}
	c, err := codec.Decode[configuration](stack.NewMessage(change.Context))
	if err != nil {
		return c, fmt.Errorf("entry %d of the log: %w", e.GetIndex(), err)
	}
	if !c.valid() || c.Version != previous.Version+1 {
		return c, fmt.Errorf("entry %d of the log: its configuration does not follow the one before", e.GetIndex())
	}
	return c, nil
}

func encode[T any](v T) []byte {
	msg := codec.Encode(v)
	return msg.Bytes()
}
