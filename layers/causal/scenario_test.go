package causal_test

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/transcript"
	"github.com/pilha-go/pilha/layers/causal"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
)

// newCluster returns clusters with the causal layer, or with view synchrony alone.
func newCluster(withCausal bool) func(seed uint64) *transcript.Cluster {
	return func(seed uint64) *transcript.Cluster {
		c := &transcript.Cluster{}
		g := sim.NewGroup(sim.Config{Seed: seed}, func(m *sim.Member) []stack.Layer {
			name := m.Command.Name
			below := []stack.Layer{reliable.New(), vsync.New(vsync.Config{Name: name, Expect: m.Command.Expect})}
			if withCausal {
				return append(below, causal.New(), m.CausalTap(), c.NewApp(name))
			}
			return append(below, m.CastTap(), c.NewApp(name))
		})
		c.Sim = g
		c.Start = func(cmd transcript.Command) (transcript.Process, error) { return g.Start(sim.Command(cmd)), nil }
		return c
	}
}

func TestAnAnswerOvertakesItsQuestionWithoutTheCausalLayerAndNotWithIt(t *testing.T) {
	for _, c := range []struct {
		name       string
		withCausal bool
		want       []string
	}{
		{"fifo", false, []string{"answer", "question"}},
		{"causal", true, []string{"question", "answer"}},
	} {
		t.Run(c.name, func(t *testing.T) {
			transcript.Play(t, newCluster(c.withCausal), func(s transcript.Scenario) {
				s.Do("start a b c expect=3", "run 5s", "delay a c 100ms")
				s.Do("cast a question", "run 10ms")
				require.Equal(s.T, []string{"question"}, s.App("b").State)
				s.Do("cast b answer", "run 1s")
				assert.Equal(s.T, c.want, s.App("c").State)
			})
		})
	}
}

func TestACauseThatDiesWithItsSenderArrivesInTheFlush(t *testing.T) {
	transcript.Play(t, newCluster(true), func(s transcript.Scenario) {
		s.Do("start a b c expect=3", "run 5s")
		s.Sim.Throttle("a", "c", 1) // bytes still trickle in, so c does not soon suspect a
		s.Do("cast a question", "run 10ms")
		require.Equal(s.T, []string{"question"}, s.App("b").State)

		b := s.App("b")
		b.MessageSize = 256 << 10
		answers := 0
		for range 150 {
			if !b.Congested {
				answers++
				s.Do(fmt.Sprint("cast b answer", answers))
			}
			s.Do("run 10ms")
		}
		require.Empty(s.T, s.App("c").State)
		assert.Less(s.T, answers, 80, "b is held back while its answers wait at c")

		s.Do("crash a", "run 10s")
		assert.Len(s.T, s.App("c").View.Members, 2)
		require.Len(s.T, s.App("c").State, 1+answers)
		assert.Equal(s.T, "question", s.App("c").State[0])
	})
}
