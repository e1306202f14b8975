package raft_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/pilha-go/pilha/internal/transcript"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/layers/statetransfer"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder/raft"
	"github.com/pilha-go/pilha/view"
)

// TestTranscripts plays the files in testdata. Package internal/transcript explains their commands.
func TestTranscripts(t *testing.T) { transcript.Run(t, newCluster) }

func newCluster(seed uint64) *transcript.Cluster {
	c := &transcript.Cluster{}
	g := sim.NewGroup(sim.Config{Seed: seed}, func(m *sim.Member) []stack.Layer {
		name := m.Command.Name
		app := c.NewApp(name)
		app.MessageSize = messageSize
		return []stack.Layer{
			reliable.New(),
			m.Disk(),
			raft.New(raft.Config{Name: name, Expect: m.Command.Expect, LogSize: logSize}),
			statetransfer.New(),
			m.OrderTap(),
			app,
		}
	})
	c.Sim = g
	c.Start = func(cmd transcript.Command) (transcript.Process, error) { return g.Start(sim.Command(cmd)), nil }
	c.Wipe = func(name string) { g.Disk(name).Wipe() }
	c.DescribeView = describeView
	c.Requests = map[string]transcript.Request{"leader": noteLeader, "restored": noteRestored}
	return c
}

// A server stores a snapshot, and drops the log before it, after about four messages.
const (
	messageSize = 16 << 10
	logSize     = 4 * messageSize
)

// describeView leaves out the number of the view and the order of the followers. Both depend on
// the order in which servers that start together happen to catch up.
func describeView(v view.View) string {
	text := "a view of " + sortedNames(v.Members)
	if len(v.Joiners) > 0 {
		text += ", joiners " + sortedNames(v.Joiners)
	}
	return text
}

func sortedNames(members []view.Member) string {
	var names []string
	for _, m := range members {
		names = append(names, m.Name)
	}
	slices.Sort(names)
	return strings.Join(names, " ")
}

// noteLeader is the request "leader a", which has a note whom its view names as the leader.
func noteLeader(app *transcript.App, _ []string) error {
	app.Notef("takes %s for the leader", app.View.Leader().Name)
	return nil
}

// noteRestored is the request "restored a", which has a note the last snapshot that it restored.
func noteRestored(app *transcript.App, _ []string) error {
	app.Notef("began from a snapshot of %v", app.Restored)
	return nil
}
