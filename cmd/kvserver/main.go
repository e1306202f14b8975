// Kvserver is one server of a partitioned key-value store, with a console.
//
// To try three in one process:
//
//	kvserver --replicas 3
//
// docs/kvserver.md describes its flags and commands.
package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/pilha-go/pilha/apps/kv"
	"github.com/pilha-go/pilha/cmd/internal/console"
	"github.com/pilha-go/pilha/cmd/internal/server"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/layers/disk"
	"github.com/pilha-go/pilha/layers/disktable"
	"github.com/pilha-go/pilha/layers/gossip"
	"github.com/pilha-go/pilha/layers/hlc"
	"github.com/pilha-go/pilha/layers/memtable"
	"github.com/pilha-go/pilha/layers/mesh"
	"github.com/pilha-go/pilha/layers/partition"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/repair"
	"github.com/pilha-go/pilha/layers/transport"
	"github.com/pilha-go/pilha/stack"
)

const name = "kvserver"

// declare returns the stack of one server, bottom first.
func (f *flags) declare(c server.Config) ([]stack.Layer, server.Service) {
	store := kv.New(kv.Config{})
	storage := []stack.Layer{memtable.New()}
	if c.Durable {
		table := disktable.Config{Dir: filepath.Join(c.Disk.Dir, "keys"), Sync: f.Sync}
		storage = []stack.Layer{
			disktable.New(table), // the records
			disk.New(c.Disk),     // the group and its servers
		}
	}
	c.Mesh.ForgetAfter = f.ForgetAfter
	repairing := repair.Config{KeepDeleted: f.KeepDeleted}
	partitioning := partition.Config{Partitions: int(f.Partitions), Redundancy: int(f.Redundancy)}
	return slices.Concat(storage, []stack.Layer{
		transport.New(c.Transport),  // TCP links, on one port
		gossip.New(c.Gossip),        // who is out there, and who seems dead
		reliable.New(),              // exactly once and in order, between two servers
		mesh.New(c.Mesh),            // who is in reach, with no agreement
		c.Control,                   // STATUS, VIEW and FORGET
		hlc.New(),                   // which write is the last
		repair.New(repairing),       // keeps the holders of a partition alike
		partition.New(partitioning), // which servers hold each partition
		store,
	}), service{store}
}

type flags struct {
	Partitions  server.Count  `placeholder:"N" help:"How many partitions the keys are spread over. Default: 256, or the group's when joining."`
	Redundancy  server.Count  `placeholder:"R" help:"How many servers hold each. Default: 2, or the group's when joining."`
	Sync        bool          `help:"With --data: answer a write only once this server's disk has it. Give it to every server."`
	KeepDeleted time.Duration `default:"15s" placeholder:"D" help:"The least time for which a deleted key is remembered. Default: 15s."`
	ForgetAfter time.Duration `default:"24h" placeholder:"D" help:"Without --data: how long a majority waits for an absent server before it forgets it. Default: 24h."`
	Once        bool          `help:"For monitor: print one report, with every partition, and exit."`
	server.Flags
}

var tools = server.Tools{
	Help:    " monitor HOST:PORT shows a store's servers and partitions, live, from any one's client port.",
	Readers: "monitor, in place of its argument",
	Clients: "monitor",
}

// Check says what is wrong with the flags.
func (f *flags) Check() error {
	switch {
	case f.Command == "monitor":
		return f.checkMonitor()
	case f.Partitions > shard.MaxPartitions:
		return fmt.Errorf("--partitions must be from 1 to %d", shard.MaxPartitions)
	case f.Redundancy > partition.MaxRedundancy:
		return fmt.Errorf("--redundancy must be from 1 to %d", partition.MaxRedundancy)
	case f.Once && os.Getenv("PILHA_ONCE") == "":
		return errors.New("--once is for monitor")
	case f.Sync && f.Data == "":
		return errors.New("--sync needs --data")
	case f.KeepDeleted <= 0 || f.ForgetAfter <= 0:
		return errors.New("--keep-deleted and --forget-after must be above zero")
	}
	return f.Flags.Check()
}

// checkMonitor also moves the tool's argument to From.
func (f *flags) checkMonitor() error {
	if len(f.Files) == 1 {
		f.From = f.Files[0]
	}
	if !server.IsAddress(f.From) || len(f.Files) > 1 || f.Timeout <= 0 {
		return errors.New("use monitor HOST:PORT, with the address that a server was given for --listen")
	}
	return nil
}

func main() {
	var f flags
	server.Parse(&f, server.Usage{
		Name:        name,
		Description: "One server of a partitioned key-value store, with a console.",
		Tools:       tools,
	})
	app := server.App{
		Name:           name,
		Commands:       commands,
		Declare:        f.declare,
		Viewless:       true,
		NoTransactions: "each key is written by itself, at its own servers",
		Dialect:        console.Dialect{MaxCommand: kv.MaxCall - maxBatchBytes, Quotes: true},
	}
	if f.Command == "monitor" {
		app.Tool = f.monitor
	}
	os.Exit(server.Main(app, f.Flags))
}
