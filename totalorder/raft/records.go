package raft

import (
	"errors"
	"fmt"
	"math"
	"slices"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// format is the latest version of the records, which docs/storage.md describes. A server's records
// have the version of the highest feature level that it has stored.
const format = level.Latest

// The keys of the records. The key of an entry is its index, which is 2 or more, since a log begins
// with a snapshot at 1. The hard state comes last, on the page that each append writes anyway.
const (
	metadataKey  = 0
	hardStateKey = math.MaxUint64
)

// wholeLog spans the keys of all entries.
var wholeLog = layers.Span{First: metadataKey + 1, Last: hardStateKey - 1}

// metadata is what a server stores beside its log and Raft's hard state.
type metadata struct {
	Server    serverID     `msgpack:"Identity"`
	Group     view.GroupID // zero until the server belongs to one
	Snapshot  snapshot
	Forgotten bool // the group has removed this server

	// These serve the bootstrap, until the server belongs to a group.
	Starts  uint64
	Promise promise

	level int // the feature level, which is stored in front as the format
}

func (m *metadata) record() layers.Record {
	msg := codec.Encode(m)
	msg.Push(uint64(max(m.level, level.First)))
	return layers.Record{Key: metadataKey, Value: msg.Bytes()}
}

// hardState is what Raft must remember across a restart, apart from its log.
type hardState struct{ term, vote, commit uint64 }

func (h hardState) record() layers.Record {
	msg := codec.Header(h.term, h.vote, h.commit)
	return layers.Record{Key: hardStateKey, Value: msg.Bytes()}
}

func entryRecord(e *pb.Entry) layers.Record {
	msg := stack.NewMessage(e.Data)
	codec.Push(&msg, e.GetTerm(), uint64(e.GetType()))
	return layers.Record{Key: e.GetIndex(), Value: msg.Bytes()}
}

// contents are a storage's records, decoded.
type contents struct {
	meta metadata
	hard hardState
	log  log
}

var errNewerFormat = errors.New("run the version that wrote it, or a later one")

// parseContents decodes a storage's records, and checks that they fit together.
func parseContents(m layers.Mounted) (contents, error) {
	c := contents{meta: metadata{level: level.First}}
	for i, r := range m.Records {
		var err error
		switch {
		case i == 0:
			err = c.parseMetadata(r)
		case r.Key == hardStateKey:
			err = c.parseHardState(r)
		default:
			err = c.parseEntry(r)
		}
		if err != nil {
			return c, err
		}
	}
	return c, c.check(m.Files)
}

func (c *contents) parseMetadata(r layers.Record) error {
	msg := stack.NewMessage(r.Value)
	version, ok := msg.Pop()
	if r.Key != metadataKey || !ok {
		return errors.New("its first record is missing")
	}
	if version > format {
		return fmt.Errorf("its log has format %d, and this program reads up to %d; %w", version, format, errNewerFormat)
	}
	meta, err := codec.Decode[metadata](msg)
	if err != nil {
		return err
	}
	c.meta = meta
	c.meta.level = int(version)
	c.log.base = meta.Snapshot.At
	return nil
}

func (c *contents) parseHardState(r layers.Record) error {
	msg := stack.NewMessage(r.Value)
	if !codec.Pop(&msg, &c.hard.term, &c.hard.vote, &c.hard.commit) {
		return errors.New("its term and vote cannot be read")
	}
	return nil
}

func (c *contents) parseEntry(r layers.Record) error {
	msg := stack.NewMessage(r.Value)
	index := c.log.last().Index + 1
	var term, kind uint64
	if r.Key != index || !codec.Pop(&msg, &term, &kind) {
		return fmt.Errorf("entry %d of the log is missing", index)
	}
	c.log.append(&pb.Entry{Index: &index, Term: &term, Type: pb.EntryType(kind).Enum(), Data: msg.Bytes()})
	return nil
}

func (c *contents) check(files []layers.File) error {
	s := &c.meta.Snapshot
	switch {
	case c.hard.commit > c.log.last().Index || c.hard.commit < s.At.Index:
		return errors.New("its log does not reach what was committed")
	case s.At.Index != 0 && !s.Config.valid():
		return errors.New("its list of servers cannot be read")
	case s.hasFile() && !slices.Contains(files, layers.File{Number: s.File, Chunks: s.Chunks}):
		return fmt.Errorf("snapshot %d is missing, or does not match its checksums", s.File)
	}
	return nil
}
