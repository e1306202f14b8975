package raft

import (
	"errors"
	"io"
	"slices"

	"github.com/pilha-go/pilha/internal/chunk"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

// A Backup is an application's snapshot, from any order layer.
type Backup struct {
	Position uint64
	// Settings are those of the group that it was taken from. The new group must
	// have the same, except for its name and its list of layers.
	Settings stack.Settings
	State    io.Reader
}

// Store writes the backup's files, and returns the first commit of the storage
// that is to hold it; it suits disk.Create. A process that starts on that storage
// founds a new group of one, which others can then join.
func (b Backup) Store(write func(layers.WriteChunk) error) (layers.Commit, error) {
	h := head{Snapshot: snapshot{File: 1}}
	s := &h.Snapshot
	s.Position = b.Position
	s.Roster.Settings = slices.DeleteFunc(slices.Clone(b.Settings), func(s stack.Setting) bool { return s.Name == "group" || s.Name == "stack" })
	for last := false; !last; {
		data, err := chunk.Read(b.State)
		if last = errors.Is(err, io.EOF); err == nil || last {
			err = write(layers.WriteChunk{File: s.File, Index: s.Chunks, Data: data, Last: last})
		}
		if err != nil {
			return layers.Commit{}, err
		}
		s.add(data)
	}
	return layers.Commit{Put: []layers.Record{h.record()}}, nil
}
