package raft

import (
	"fmt"

	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// defaultLogSize keeps the replay at a start to a few tens of milliseconds.
const defaultLogSize = 2 << 20

// Config sets up the layer. With the zero value and an empty storage, a process
// that has seeds joins their group, and one that has none founds a group. Once
// the storage belongs to a group, the process goes on with that one.
type Config struct {
	// Name is shown in views and logs, and is unique in the group. A new server
	// takes the place of an absent one of its name. The default is the process's
	// address.
	Name string
	// Expect, if set, lets all processes run with the same settings: they found a
	// group once this many see each other and none knows of one. It must exceed
	// half of the processes started.
	Expect int
	// LogSize is by how many bytes the log grows before a snapshot replaces it; or,
	// if that is more, a quarter of the last snapshot. The default is 2 MiB, and
	// the most 64 MiB.
	LogSize int
}

// New returns the layer.
func New(cfg Config) stack.Layer {
	if cfg.LogSize == 0 {
		cfg.LogSize = defaultLogSize
	}
	return newLayer(cfg)
}

func (c *Config) check() error {
	switch {
	case c.Expect < 0 || c.Expect > view.MaxMembers:
		return fmt.Errorf("cannot expect %d members: a group has 1 to %d", c.Expect, view.MaxMembers)
	case c.LogSize < 0 || c.LogSize > maxLogSize:
		return fmt.Errorf("the size of the log is from 1 to %d bytes, not %d", maxLogSize, c.LogSize)
	case c.Name != "":
		return view.CheckName(c.Name)
	}
	return nil
}
