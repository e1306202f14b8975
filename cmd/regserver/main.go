// Regserver is one replica of an array of integers, with a console.
//
// To try a group of three in one process:
//
//	regserver --mode atomic --replicas 3
//
// docs/regserver.md describes its flags and commands, and docs/modes.md its modes.
package main

import (
	"math"
	"os"
	"slices"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/cmd/internal/server"
	"github.com/pilha-go/pilha/layers/disk"
	"github.com/pilha-go/pilha/layers/freshness"
	"github.com/pilha-go/pilha/layers/gossip"
	"github.com/pilha-go/pilha/layers/hlc"
	"github.com/pilha-go/pilha/layers/mesh"
	"github.com/pilha-go/pilha/layers/optimistic"
	"github.com/pilha-go/pilha/layers/primary"
	"github.com/pilha-go/pilha/layers/propagation"
	"github.com/pilha-go/pilha/layers/quorum"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/statetransfer"
	"github.com/pilha-go/pilha/layers/transport"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder/raft"
	"github.com/pilha-go/pilha/totalorder/sequencer"
	"github.com/pilha-go/pilha/totalorder/timestamp"
)

// declare returns the stack of one replica, bottom first.
func (f *flags) declare(c server.Config) ([]stack.Layer, server.Service) {
	regs := register.New(register.Config{Size: int(f.Registers)})
	all := slices.Concat([]stack.Layer{
		transport.New(c.Transport), // TCP links, on one port
		gossip.New(c.Gossip),       // who is out there, and who seems dead
		reliable.New(),             // exactly once and in order, between two members
	}, f.replication(c), []stack.Layer{
		c.Control, // STATUS, VIEW, FORCE, FORGET and backups
		regs,      // the registers
	})
	if f.inMemoryBecause() == "" {
		return all, restorable{service{regs, f.Mode}}
	}
	return all, service{regs, f.Mode}
}

// replication returns the layers that make the mode.
func (f *flags) replication(c server.Config) []stack.Layer {
	order := []stack.Layer{
		vsync.New(c.Vsync),  // agreed views, and multicast within them
		sequencer.New(),     // one order for all messages
		statetransfer.New(), // joiners get the registers
	}
	if c.Durable {
		order = []stack.Layer{
			disk.New(c.Disk), // the data directory
			raft.New(c.Raft), // views and order, in a log on a majority's disks
			statetransfer.New(),
		}
	}
	c.Mesh.ForgetAfter = math.MaxInt64 // one that is only cut off must not lose its place
	switch f.Mode {
	case "atomic":
		return append(order, propagation.Atomic())
	case "besteffort":
		return append(order, propagation.BestEffort())
	case "primary":
		return append(order, propagation.New(propagation.Config{Mode: f.Mode, AwaitAll: true}), primary.New())
	case "lazy":
		return append(order, propagation.New(propagation.Config{Mode: f.Mode, Barrier: true}), primary.New(), freshness.New(f.strategy))
	case "preventive":
		return []stack.Layer{
			vsync.New(c.Vsync), timestamp.New(timestamp.Config{MaxDelay: f.maxDelay}), statetransfer.New(),
			propagation.New(propagation.Config{Mode: f.Mode}),
		}
	case "quorum":
		return []stack.Layer{mesh.New(c.Mesh), quorum.New(f.weights())}
	default:
		return []stack.Layer{mesh.New(c.Mesh), hlc.New(), optimistic.New(optimistic.Config{Resolver: optimistic.Named(f.Resolve), Priority: int(f.Priority)})}
	}
}

func main() {
	var f flags
	server.Parse(&f, "regserver", "One replica of an array of integers, with a console.", server.BackupTools)
	app := server.App{
		Name: "regserver", Commands: commands, Settings: []string{"mode", "registers"}, Declare: f.declare,
		Viewless: f.Mode == "quorum" || f.Mode == "optimistic", Weighted: f.Mode == "quorum",
	}
	if app.Viewless {
		app.NoTransactions = "in " + f.Mode + " mode each register is replicated by itself"
	}
	switch f.Mode {
	case "lazy":
		app.Commands = slices.Concat(commands, lazyCommands)
	case "quorum":
		app.Commands = commands[:register.OpAdd]
	case "optimistic":
		app.Commands = commands[:register.OpCAS]
	}
	os.Exit(server.Main(app, f.Flags))
}
