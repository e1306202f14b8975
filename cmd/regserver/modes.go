package main

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/cmd/internal/server"
	"github.com/pilha-go/pilha/layers/disk"
	"github.com/pilha-go/pilha/layers/freshness"
	"github.com/pilha-go/pilha/layers/hlc"
	"github.com/pilha-go/pilha/layers/mesh"
	"github.com/pilha-go/pilha/layers/optimistic"
	"github.com/pilha-go/pilha/layers/primary"
	"github.com/pilha-go/pilha/layers/propagation"
	"github.com/pilha-go/pilha/layers/quorum"
	"github.com/pilha-go/pilha/layers/statetransfer"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder/raft"
	"github.com/pilha-go/pilha/totalorder/sequencer"
	"github.com/pilha-go/pilha/totalorder/timestamp"
)

// A mode is one way to replicate the registers.
type mode struct {
	name string
	// summary describes the mode in --help, which only names a mode that has none.
	summary string
	// layers returns the layers between the links and the registers, bottom first.
	layers func(*flags, server.Config) []stack.Layer

	// commands are those that HELP lists. A register command that the mode lacks still goes down the
	// stack, so that the layer which cannot honour it gives the reason.
	commands []server.Command
	// newBatch returns what runs one connection's commands. Only a mode that has commands which [batch]
	// does not know needs to set it.
	newBatch func(*register.Array) server.Batch

	// notOnDisk says why the mode does not go with --data. It is empty for a mode that goes on disk, and
	// only such a mode has backups.
	notOnDisk string
	// viewless and weighted are described at [server.App].
	viewless, weighted bool

	// flags names the flags that only this mode takes, and checkFlags validates their values.
	flags      []string
	checkFlags func(*flags) error
}

const noLogToStore = "it has no log to store, and a server that restarts copies the registers from the others"

// modes has a row for each value of --mode. The first is the default.
var modes = []mode{
	{
		name:     "atomic",
		summary:  "every read sees every finished write",
		layers:   atomicLayers,
		commands: []server.Command{read, write, add, cas},
	},
	{
		name:     "besteffort",
		summary:  "reads are local and may lag",
		layers:   bestEffortLayers,
		commands: []server.Command{read, write, add, cas},
	},
	{
		name:     "primary",
		layers:   primaryLayers,
		commands: []server.Command{read, write, add, cas},
	},
	{
		name:       "lazy",
		layers:     lazyLayers,
		commands:   []server.Command{read, write, add, cas, readWithin, costWithin},
		notOnDisk:  "its replicas hold writes back, which a stored snapshot would lack",
		flags:      []string{"refresh"},
		checkFlags: (*flags).checkRefresh,
	},
	{
		name:       "quorum",
		layers:     quorumLayers,
		commands:   []server.Command{read, write},
		notOnDisk:  noLogToStore,
		viewless:   true,
		weighted:   true,
		flags:      []string{"weight", "total-weight", "read-weight", "write-weight"},
		checkFlags: (*flags).checkWeights,
	},
	{
		name:       "preventive",
		layers:     preventiveLayers,
		commands:   []server.Command{read, write, add, cas},
		notOnDisk:  "its order comes from the clocks, and not from a stored log",
		flags:      []string{"max-delay"},
		checkFlags: (*flags).checkMaxDelay,
	},
	{
		name:       "optimistic",
		layers:     optimisticLayers,
		commands:   []server.Command{read, write, add},
		notOnDisk:  noLogToStore,
		viewless:   true,
		flags:      []string{"resolve", "priority"},
		checkFlags: (*flags).checkResolve,
	},
}

func atomicLayers(_ *flags, c server.Config) []stack.Layer {
	return append(totalOrder(c), propagation.Atomic())
}

func bestEffortLayers(_ *flags, c server.Config) []stack.Layer {
	return append(totalOrder(c), propagation.BestEffort())
}

func primaryLayers(f *flags, c server.Config) []stack.Layer {
	return append(totalOrder(c),
		propagation.New(propagation.Config{Mode: f.Mode, AwaitAll: true}),
		primary.New(),
	)
}

func lazyLayers(f *flags, c server.Config) []stack.Layer {
	return append(totalOrder(c),
		propagation.New(propagation.Config{Mode: f.Mode, Barrier: true}),
		primary.New(),
		freshness.New(f.strategy),
	)
}

func quorumLayers(f *flags, c server.Config) []stack.Layer {
	return []stack.Layer{
		meshThatNeverForgets(c),
		quorum.New(f.weights()),
	}
}

func preventiveLayers(f *flags, c server.Config) []stack.Layer {
	return []stack.Layer{
		vsync.New(c.Vsync),
		timestamp.New(timestamp.Config{MaxDelay: f.maxDelay}),
		statetransfer.New(),
		propagation.New(propagation.Config{Mode: f.Mode}),
	}
}

func optimisticLayers(f *flags, c server.Config) []stack.Layer {
	return []stack.Layer{
		meshThatNeverForgets(c),
		hlc.New(),
		optimistic.New(optimistic.Config{Resolver: optimistic.Named(f.Resolve), Priority: int(f.Priority)}),
	}
}

// totalOrder returns the layers that give views, one order and state transfer: on disk or in memory.
func totalOrder(c server.Config) []stack.Layer {
	if c.Durable {
		return []stack.Layer{
			disk.New(c.Disk),    // the data directory
			raft.New(c.Raft),    // views and order, in a log on a majority's disks
			statetransfer.New(), // joiners get the registers
		}
	}
	return []stack.Layer{
		vsync.New(c.Vsync),  // agreed views, and multicast within them
		sequencer.New(),     // one order for all messages
		statetransfer.New(), // joiners get the registers
	}
}

// meshThatNeverForgets waits for ever for an absent server, since one that is only cut off must not
// lose its place.
func meshThatNeverForgets(c server.Config) stack.Layer {
	c.Mesh.ForgetAfter = math.MaxInt64
	return mesh.New(c.Mesh)
}

func (m mode) goesOnDisk() bool { return m.notOnDisk == "" }

// modeNamed returns a row of the table. The flags' parser admits no other name.
func modeNamed(name string) mode {
	return modes[slices.IndexFunc(modes, func(m mode) bool { return m.name == name })]
}

// modeNames returns the names of the modes that match, in the table's order.
func modeNames(match func(mode) bool) []string {
	var names []string
	for _, m := range modes {
		if match(m) {
			names = append(names, m.name)
		}
	}
	return names
}

// modeVariables returns what the tags of --mode refer to: its values, its default and its help.
func modeVariables() map[string]string {
	var help string
	for i, m := range modes {
		if i == 0 {
			help += fmt.Sprintf("%s, the default: %s. ", m.name, m.summary)
		} else if m.summary != "" {
			help += fmt.Sprintf("%s: %s. ", m.name, m.summary)
		}
	}
	others := modeNames(func(m mode) bool { return m.summary == "" })
	return map[string]string{
		"modes":       strings.Join(modeNames(func(mode) bool { return true }), ","),
		"defaultMode": modes[0].name,
		"modeHelp":    help + "Or " + strings.Join(others, ", ") + ".",
	}
}

// oneOf lists names as in "a, b or c".
func oneOf(names []string) string {
	last := len(names) - 1
	if last == 0 {
		return names[0]
	}
	return strings.Join(names[:last], ", ") + " or " + names[last]
}
