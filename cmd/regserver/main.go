// Regserver is one replica of an array of integers, with a console.
//
// To try a group of three in one process:
//
//	regserver --mode atomic --replicas 3
//
// docs/regserver.md describes its flags and commands, and docs/modes.md its modes. In the code, all
// that sets one mode apart from another is in the table in modes.go.
package main

import (
	"os"
	"slices"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/cmd/internal/server"
	"github.com/pilha-go/pilha/layers/gossip"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/transport"
	"github.com/pilha-go/pilha/stack"
)

const name = "regserver"

// declare returns the stack of one replica, bottom first.
func (f *flags) declare(c server.Config) ([]stack.Layer, server.Service) {
	m := modeNamed(f.Mode)
	regs := register.New(register.Config{Size: int(f.Registers)})
	links := []stack.Layer{
		transport.New(c.Transport), // TCP links, on one port
		gossip.New(c.Gossip),       // who is out there, and who seems dead
		reliable.New(),             // exactly once and in order, between two members
	}
	top := []stack.Layer{
		c.Control, // STATUS, VIEW, FORCE, FORGET and backups
		regs,      // the registers
	}
	return slices.Concat(links, m.layers(f, c), top), newService(regs, m)
}

func (f *flags) app() server.App {
	m := modeNamed(f.Mode)
	app := server.App{
		Name:     name,
		Commands: m.commands,
		Settings: []string{"mode", "registers"},
		Declare:  f.declare,
		Viewless: m.viewless,
		Weighted: m.weighted,
	}
	if m.viewless {
		app.NoTransactions = "in " + m.name + " mode each register is replicated by itself"
	}
	return app
}

func main() {
	var f flags
	server.Parse(&f, server.Usage{
		Name:        name,
		Description: "One replica of an array of integers, with a console.",
		Tools:       server.BackupTools,
		Variables:   modeVariables(),
	})
	os.Exit(server.Main(f.app(), f.Flags))
}
