// Regserver is one replica of an array of integers, with a console.
//
// To try a group of three in one process:
//
//	regserver --mode atomic --replicas 3
//
// docs/regserver.md describes its flags and commands.
package main

import (
	"fmt"
	"os"
	"slices"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/internal/server"
	"github.com/pilha-go/pilha/layers/disk"
	"github.com/pilha-go/pilha/layers/gossip"
	"github.com/pilha-go/pilha/layers/propagation"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/statetransfer"
	"github.com/pilha-go/pilha/layers/transport"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder/raft"
	"github.com/pilha-go/pilha/totalorder/sequencer"
)

var modes = map[string]func() stack.Layer{
	"atomic":     propagation.Atomic,
	"besteffort": propagation.BestEffort,
}

// declare returns the stack of one replica, bottom first.
func (f *flags) declare(c server.Config) ([]stack.Layer, server.Service) {
	regs := register.New(int(f.Registers))
	links := []stack.Layer{
		transport.New(c.Transport), // TCP links, on one port
		gossip.New(c.Gossip),       // who is out there, and who seems dead
		reliable.New(),             // exactly once and in order, between two members
	}
	order := []stack.Layer{
		vsync.New(c.Vsync), // agreed views, and multicast within them
		sequencer.New(),    // one order for all messages
	}
	if c.Durable {
		order = []stack.Layer{
			disk.New(c.Disk), // the data directory
			raft.New(c.Raft), // views and order, in a log on a majority's disks
		}
	}
	return slices.Concat(links, order, []stack.Layer{
		statetransfer.New(), // joiners get the registers
		modes[f.Mode](),     // when writers and readers are answered
		c.Control,           // STATUS, VIEW, FORCE, FORGET and backups
		regs,                // the registers
	}), service{regs, f.Mode}
}

type flags struct {
	Mode      string       `enum:"atomic,besteffort" default:"atomic" help:"atomic: every read sees every finished write. besteffort: reads are local and may lag."`
	Registers server.Count `placeholder:"N" help:"How many registers. Default: 1024, or the group's when joining."`
	server.Flags
}

// Check says what is wrong with the flags.
func (f *flags) Check() error {
	if f.Registers > register.MaxSize {
		return fmt.Errorf("--registers must be from 1 to %d", register.MaxSize)
	}
	return f.Flags.Check()
}

func main() {
	var f flags
	server.Parse(&f, "regserver", "One replica of an array of integers, with a console.", server.BackupTools)
	os.Exit(server.Main(server.App{Name: "regserver", Commands: commands, Settings: []string{"mode", "registers"}, Declare: f.declare}, f.Flags))
}
