package propagation_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pilha-go/pilha/internal/transcript"
	"github.com/pilha-go/pilha/layers/propagation"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/layers/statetransfer"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder/sequencer"
)

func newCluster(mode func() stack.Layer) func(seed uint64) *transcript.Cluster {
	return func(seed uint64) *transcript.Cluster {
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
				mode(),
				c.NewApp(name),
			}
		})
		c.Sim = g
		c.Start = func(cmd transcript.Command) (transcript.Process, error) { return g.Start(sim.Command(cmd)), nil }
		return c
	}
}

// updateWithALaggingReplica has a and b apply x, which takes another 90 ms to reach c.
func updateWithALaggingReplica(s transcript.Scenario) {
	s.Do("start a b c expect=3", "run 5s", "skip-events", "delay a c 100ms", "update a x", "run 10ms")
}

func TestBestEffortWaitsForNoOtherReplica(t *testing.T) {
	transcript.Play(t, newCluster(propagation.BestEffort), func(s transcript.Scenario) {
		updateWithALaggingReplica(s)
		assert.Equal(s.T, "a:\n  applies x\n  may answer the writer", s.Do("events a"))
		assert.Equal(s.T, "c:\n  may answer the reader with []", s.Do("query c", "run 1ms", "events c"))
		assert.Equal(s.T, "a b c: state [x]", s.Do("run 1s", "state"))
	})
}

func TestAtomicHoldsWriterAndReaderUntilTheLaggingReplicaHasApplied(t *testing.T) {
	transcript.Play(t, newCluster(propagation.Atomic), func(s transcript.Scenario) {
		updateWithALaggingReplica(s)
		assert.Equal(s.T, "a:\n  applies x", s.Do("events a"))
		assert.Equal(s.T, "c: nothing", s.Do("query c", "run 10ms", "events c"))
		s.Do("run 1s")
		assert.Equal(s.T, "a:\n  may answer the writer", s.Do("events a"))
		assert.Equal(s.T, "c:\n  applies x\n  may answer the reader with [x]", s.Do("events c"))
	})
}

func TestAtomicAnswersTheWriterOnceASilentReplicaIsExcluded(t *testing.T) {
	transcript.Play(t, newCluster(propagation.Atomic), func(s transcript.Scenario) {
		s.Do("start a b c expect=3", "run 5s", "skip-events", "pause c", "update a x", "run 10s")
		assert.Equal(s.T, "a:\n  applies x\n  installs view 2: a b\n  may answer the writer", s.Do("events a"))
	})
}

func TestOnlyBestEffortReadsInAMinority(t *testing.T) {
	for _, c := range []struct {
		name string
		mode func() stack.Layer
		want string
	}{
		{"best effort", propagation.BestEffort, "may answer the reader with [x]"},
		{"atomic", propagation.Atomic, "must turn the reader away"},
	} {
		t.Run(c.name, func(t *testing.T) {
			transcript.Play(t, newCluster(c.mode), func(s transcript.Scenario) {
				s.Do("start a b c expect=3", "run 5s", "update a x", "run 1s")
				s.Do("partition a b | c", "run 10s", "update a y", "run 1s", "skip-events")
				assert.Equal(s.T, "c:\n  "+c.want, s.Do("query c", "run 1s", "events c"))
			})
		})
	}
}
