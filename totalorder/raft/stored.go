package raft

import (
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"slices"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// format is the latest version of the records, which docs/storage.md describes. Records have the
// version of the highest feature level that their server has stored.
const format = level.Latest

// The keys of the records. An entry's is its index, from 2 on: a log begins with
// a snapshot at 1. The marks come last, on the page that each append writes anyway.
const (
	headKey  = 0
	marksKey = math.MaxUint64
)

var (
	wholeLog   = layers.Span{First: headKey + 1, Last: marksKey - 1}
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// A head is what a server knows apart from its log. It is stored after the format.
type head struct {
	Identity  identity
	Group     view.GroupID // zero until the server belongs to one
	Snapshot  snapshot
	Forgotten bool

	// Until then, for the founding.
	Starts  uint64
	Promise promise

	level int // it is stored as the format
}

// A snapshot is a ledger, and the application's state in a file. A group begins
// with one that has no file; a backup is one whose ledger is at no place yet.
type snapshot struct {
	ledger
	File     uint64
	Chunks   uint64 // zero if there is no file
	Bytes    int64
	Checksum uint32 // of all those bytes
}

// add counts a chunk in.
func (s *snapshot) add(data []byte) {
	s.Chunks, s.Bytes, s.Checksum = s.Chunks+1, s.Bytes+int64(len(data)), crc32.Update(s.Checksum, castagnoli, data)
}

func (h *head) record() layers.Record {
	msg := codec.Encode(h)
	msg.Push(uint64(max(h.level, level.First)))
	return layers.Record{Key: headKey, Value: msg.Bytes()}
}

// marks are Raft's hard state.
type marks struct{ term, vote, commit uint64 }

func (m marks) record() layers.Record {
	msg := codec.Header(m.term, m.vote, m.commit)
	return layers.Record{Key: marksKey, Value: msg.Bytes()}
}

func entryRecord(e *pb.Entry) layers.Record {
	msg := stack.NewMessage(e.Data)
	codec.Push(&msg, e.GetTerm(), uint64(e.GetType()))
	return layers.Record{Key: e.GetIndex(), Value: msg.Bytes()}
}

// contents are the records, decoded.
type contents struct {
	head  head // as the disk has it, once the commits under way are done
	marks marks
	log   log
}

var errNewerFormat = errors.New("run the version that wrote it, or a later one")

// parse decodes a storage's records, and checks that they fit together.
func parse(m layers.Mounted) (c contents, err error) {
	c.head.level = level.First
	for i, r := range m.Records {
		msg := stack.NewMessage(r.Value)
		var version, term, kind uint64
		switch {
		case i == 0 && (r.Key != headKey || !codec.Pop(&msg, &version)):
			return c, errors.New("its first record is missing")
		case version > format:
			return c, fmt.Errorf("its log has format %d, and this program reads up to %d; %w", version, format, errNewerFormat)
		case i == 0:
			if c.head, err = codec.Decode[head](msg); err != nil {
				return c, err
			}
			c.head.level = int(version)
			c.log.base = c.head.Snapshot.At
		case r.Key == marksKey:
			if !codec.Pop(&msg, &c.marks.term, &c.marks.vote, &c.marks.commit) {
				return c, errors.New("its term and vote cannot be read")
			}
		case r.Key != c.log.last().Index+1 || !codec.Pop(&msg, &term, &kind):
			return c, fmt.Errorf("entry %d of the log is missing", c.log.last().Index+1)
		default:
			c.log.append(&pb.Entry{Index: &r.Key, Term: &term, Type: pb.EntryType(kind).Enum(), Data: msg.Bytes()})
		}
	}
	s := &c.head.Snapshot
	switch {
	case c.marks.commit > c.log.last().Index || c.marks.commit < s.At.Index:
		return c, errors.New("its log does not reach what was committed")
	case s.At.Index != 0 && !s.Roster.valid():
		return c, errors.New("its list of servers cannot be read")
	case s.Chunks > 0 && !slices.Contains(m.Files, layers.File{Number: s.File, Chunks: s.Chunks}):
		return c, fmt.Errorf("snapshot %d is missing, or does not match its checksums", s.File)
	}
	return c, nil
}
