package sequencer_test

import (
	"testing"

	"github.com/pilha-go/pilha/internal/transcript"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/layers/statetransfer"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder/sequencer"
)

// TestTranscripts plays the files in testdata. Package internal/transcript explains their commands.
func TestTranscripts(t *testing.T) { transcript.Run(t, newCluster) }

func newCluster(seed uint64) *transcript.Cluster {
	c := &transcript.Cluster{}
	g := sim.NewGroup(sim.Config{Seed: seed}, func(m *sim.Member) []stack.Layer {
		name := m.Command.Name
		return []stack.Layer{
			reliable.New(),
			vsync.New(vsync.Config{Name: name, Expect: m.Command.Expect}),
			m.CastTap(),
			sequencer.New(),
			statetransfer.New(),
			m.OrderTap(),
			c.NewApp(name),
		}
	})
	c.Sim = g
	c.Start = func(cmd transcript.Command) (transcript.Process, error) { return g.Start(sim.Command(cmd)), nil }
	return c
}
