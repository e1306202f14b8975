package mesh_test

import (
	"testing"

	"github.com/pilha-go/pilha/internal/transcript"
	"github.com/pilha-go/pilha/layers/mesh"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
)

// TestTranscripts plays the files in testdata. Package internal/transcript explains their commands.
func TestTranscripts(t *testing.T) { transcript.Run(t, newCluster) }

func newCluster(seed uint64) *transcript.Cluster {
	s := sim.New(sim.Config{Seed: seed})
	c := &transcript.Cluster{Sim: s}
	c.Start = func(cmd transcript.Command) (transcript.Process, error) {
		return s.Start(cmd.Name, cmd.Seeds,
			reliable.New(),
			mesh.New(mesh.Config{Name: cmd.Name, Expect: cmd.Expect}),
			&transcript.Opener{},
			c.NewApp(cmd.Name),
		)
	}
	return c
}
