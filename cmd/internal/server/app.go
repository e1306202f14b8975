package server

import (
	"context"
	"slices"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/cmd/internal/console"
	"github.com/pilha-go/pilha/internal/statuspage"
	"github.com/pilha-go/pilha/layers/disk"
	"github.com/pilha-go/pilha/layers/gossip"
	"github.com/pilha-go/pilha/layers/mesh"
	"github.com/pilha-go/pilha/layers/transport"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder/raft"
)

// An App is one kind of server.
type App struct {
	Name string
	// Commands are the application's own, for HELP.
	Commands []Command
	// Settings names the layers' settings that a flag of the same name sets. A backup is described by them.
	Settings []string
	// Declare returns the layers of one replica, bottom first, and the service
	// that they give.
	Declare func(Config) ([]stack.Layer, Service)
	// Viewless marks a server whose group has no agreed views, and so no backups.
	Viewless bool
	// Weighted marks a viewless server that still needs a quorum, and so has FORCE.
	Weighted bool
	// NoTransactions, if set, says why commands cannot be applied together. Otherwise the service is
	// a Transactor.
	NoTransactions string
	Dialect        console.Dialect
	// Tool, if set, runs in place of the server.
	Tool func(context.Context) error
}

// hasForce reports whether the group can lose a quorum, so that FORCE means something.
func (a *App) hasForce() bool { return !a.Viewless || a.Weighted }

// Config is what the flags say about one replica's layers.
type Config struct {
	Transport transport.Config
	Gossip    gossip.Config
	// A replica has Vsync or, if Durable, Disk and Raft. A viewless one has Mesh, and if
	// Durable, Disk.
	Mesh    mesh.Config
	Vsync   vsync.Config
	Durable bool
	Disk    disk.Config
	Raft    raft.Config
	// Control belongs in the stack: the group's commands work through it.
	Control *control.Panel
}

// identify fills in the layers that decide who is in the group.
func (c *Config) identify(name string, expect int, dir string) {
	c.Vsync = vsync.Config{Name: name, Expect: expect}
	c.Raft = raft.Config{Name: name, Expect: expect}
	c.Mesh = mesh.Config{Name: name, Expect: expect}
	c.Durable = dir != ""
	c.Disk = disk.Config{Dir: dir}
}

// A Command is an entry in HELP.
type Command struct {
	Verbs []string // the usual verb, then its synonyms
	Args  string
	Does  string
}

// HasVerb reports whether word is one of the command's verbs, in any letter case.
func (c *Command) HasVerb(word console.Word) bool { return slices.ContainsFunc(c.Verbs, word.Is) }

// A Service is the application on one replica.
type Service interface {
	NewBatch() Batch
	Contents() Contents
}

// A Refresher is a service whose state can be backed up.
type Refresher interface {
	// Refresh returns once the replica has all that a read would now see.
	Refresh(ctx context.Context) error
}

// A Transactor is a service that can apply several commands at one instant.
type Transactor interface {
	NewTransaction() Transaction
}

// A Transaction is the commands between MULTI and EXEC.
type Transaction interface {
	// Add is like that of a Batch.
	Add(words []console.Word) (known bool, err error)
	// Run applies all of the commands together, and returns a function that writes the reply to the i-th.
	// After an error none has been applied, unless the error wraps outcome.ErrUnknown.
	Run(ctx context.Context, out *console.Replies) (reply func(i int), err error)
}

// A Partitioner is a service with partitions, which the status page shows.
type Partitioner interface {
	Partitions() []statuspage.Partition
}

// Contents are the application's part of STATUS.
type Contents struct {
	Mode    string
	Applied uint64
	Digest  uint64
	Extra   string // further name=value pairs
}

// A Batch gathers the commands of one connection that arrive together.
type Batch interface {
	// Add takes a command. If the command is not the application's, known is false. If it is
	// malformed, err says how, and the command is not taken.
	Add(words []console.Word) (known bool, err error)
	// Full reports whether Run must come before the next Add.
	Full() bool
	// Run carries out and answers the commands taken, and empties the batch.
	Run(ctx context.Context, out *console.Replies)
	// Open reports whether the commands that follow belong with earlier ones, as in a
	// transaction, and so must not go to another replica.
	Open() bool
	// Close aborts a transaction that is open.
	Close()
}
