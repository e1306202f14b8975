// Graphserver is one replica of a graph database, with a console.
//
// To try a group of three in one process:
//
//	graphserver --replicas 3
//
// docs/graphserver.md describes its flags and commands.
package main

import (
	"errors"
	"os"
	"slices"
	"time"

	"github.com/pilha-go/pilha/apps/graph"
	"github.com/pilha-go/pilha/cmd/graphserver/internal/graphcsv"
	"github.com/pilha-go/pilha/cmd/internal/server"
	"github.com/pilha-go/pilha/layers/certify"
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

const name = "graphserver"

// declare returns the stack of one replica, bottom first.
func (f *flags) declare(c server.Config) ([]stack.Layer, server.Service) {
	db := graph.New(graph.Config{MaxOpen: f.TransactionTimeout})
	links := []stack.Layer{transport.New(c.Transport), gossip.New(c.Gossip), reliable.New()}
	order := []stack.Layer{vsync.New(c.Vsync), sequencer.New()}
	if c.Durable {
		order = []stack.Layer{disk.New(c.Disk), raft.New(c.Raft)}
	}
	return slices.Concat(links, order, []stack.Layer{
		statetransfer.New(),           // joiners get the graph, and the history
		propagation.Atomic(),          // a commit is answered once all have applied it
		c.Control,                     // STATUS, VIEW, FORCE, FORGET and backups
		certify.New(certify.Config{}), // one verdict on each transaction, with no vote
		db,                            // the graph, in its versions
	}), service{db}
}

type flags struct {
	TransactionTimeout time.Duration `default:"30s" help:"A transaction that stays open for longer is aborted."`
	To                 []string      `placeholder:"HOST:PORT" help:"For import: the client ports of one or more servers."`
	Encoding           string        `placeholder:"NAME" help:"For import: that of files that are not Unicode. Default: windows-1252."`
	server.Flags
}

var tools = server.Tools{
	Help: server.BackupTools.Help +
		" import --to HOST:PORT nodes.csv edges.csv adds to a running group's graph," +
		" from any number of files with Neo4j's headers." +
		" export --from HOST:PORT nodes.csv edges.csv writes the graph in that form.",
	Readers: "backup and export",
	Clients: "backup, import and export",
}

// hasTargets reports whether --to names one address or more, and nothing else.
func (f *flags) hasTargets() bool {
	isWrong := func(text string) bool { return !server.IsAddress(text) }
	return len(f.To) > 0 && !slices.ContainsFunc(f.To, isWrong)
}

// Check says what is wrong with the flags.
func (f *flags) Check() error {
	switch {
	case f.TransactionTimeout <= 0 || f.Timeout <= 0:
		return errors.New("--timeout and --transaction-timeout must be above zero")
	case f.Command == "import" && (len(f.Files) == 0 || !f.hasTargets()):
		return errors.New("use import --to HOST:PORT nodes.csv edges.csv, " +
			"with the address that a server was given for --listen")
	case f.Command == "import":
		return graphcsv.CheckEncoding(f.Encoding)
	case f.Command == "export" && (len(f.Files) != 2 || !server.IsAddress(f.From)):
		return errors.New("use export --from HOST:PORT nodes.csv edges.csv, " +
			"with the address that a server was given for --listen")
	case f.Command == "export":
		return nil
	}
	return f.Flags.Check()
}

func main() {
	var f flags
	server.Parse(&f, server.Usage{
		Name:        name,
		Description: "One replica of a graph database, with a console.",
		Tools:       tools,
	})
	app := server.App{Name: name, Commands: commands, Declare: f.declare}
	switch f.Command {
	case "import":
		app.Tool = f.importCSV
	case "export":
		app.Tool = f.exportCSV
	}
	os.Exit(server.Main(app, f.Flags))
}
