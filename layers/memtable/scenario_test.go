package memtable_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/internal/tabletest"
	"github.com/pilha-go/pilha/layers/memtable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/stack"
)

// A jobGiver sends its jobs down when the stack starts, and counts the answers.
type jobGiver struct {
	jobs []func(shard.Table)
	done int
}

func (g *jobGiver) Attach(p *stack.Port) error {
	stack.OnUp(p, func(shard.Done) { g.done++ })
	p.OnStart(func() error {
		for _, job := range g.jobs {
			stack.Down(p, shard.Job{Do: job})
		}
		return nil
	})
	return nil
}

// runJobs runs the jobs on a new table, and requires an answer for each.
func runJobs(t *testing.T, jobs ...func(shard.Table)) *sim.Node {
	t.Helper()
	s := sim.New(sim.Config{})
	giver := &jobGiver{jobs: jobs}
	node, err := s.Start("a", nil, memtable.New(), giver)
	require.NoError(t, err)
	s.Run(time.Millisecond)
	require.NoError(t, s.Check())
	require.Equal(t, len(jobs), giver.done)
	return node
}

func TestEachJobFindsWhatTheEarlierOnesHaveLeft(t *testing.T) {
	model := tabletest.NewModel(0)
	var jobs []func(shard.Table)
	for range 5 {
		change := func(table shard.Table) { model.Exercise(table, 500) }
		compare := func(table shard.Table) { assert.NoError(t, model.Compare(table)) }
		jobs = append(jobs, change, compare)
	}
	runJobs(t, jobs...)
}

func TestTheGaugeCountsTheRecords(t *testing.T) {
	value := make([]byte, 100<<10)
	node := runJobs(t, func(table shard.Table) {
		head := shard.Head{Version: shard.Version{Stamp: 1}, Size: len(value), Live: true}
		table.Put(shard.KeyOf([]byte("key")), shard.Head{}, head, value)
	})
	assert.GreaterOrEqual(t, node.Report().Samples("table_bytes")[0].Value, float64(len(value)))
}
