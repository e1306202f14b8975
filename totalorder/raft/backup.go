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
	meta := metadata{Snapshot: snapshot{File: 1}}
	s := &meta.Snapshot
	s.Position = b.Position
	s.Config.Settings = slices.DeleteFunc(slices.Clone(b.Settings), mayDifferInNewGroup)
	for isLast := false; !isLast; {
		data, err := chunk.Read(b.State)
		isLast = errors.Is(err, io.EOF)
		if err != nil && !isLast {
			return layers.Commit{}, err
		}
		if err := write(layers.WriteChunk{File: s.File, Index: s.Chunks, Data: data, Last: isLast}); err != nil {
			return layers.Commit{}, err
		}
		s.addChunk(data)
	}
	return layers.Commit{Put: []layers.Record{meta.record()}}, nil
}

func mayDifferInNewGroup(s stack.Setting) bool { return s.Name == "group" || s.Name == "stack" }
