package hlc_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/transcript"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/hlc"
	"github.com/pilha-go/pilha/layers/mesh"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/stack"
)

// A clockReader keeps the clock that the layer sends up.
type clockReader struct{ clock layers.Clock }

func (r *clockReader) Attach(p *stack.Port) error {
	stack.OnUp(p, func(e layers.Clocked) { r.clock = e.Clock })
	return nil
}

// playWithClocks has a and b join a mesh. The clock of b's machine is an hour behind. The function
// take returns the first of n stamps that a process takes.
func playWithClocks(t *testing.T, play func(s transcript.Scenario, take func(at string, n int) uint64)) {
	t.Helper()
	readers := map[string]*clockReader{}
	newCluster := func(seed uint64) *transcript.Cluster {
		s := sim.New(sim.Config{Seed: seed})
		c := &transcript.Cluster{Sim: s, Requests: map[string]transcript.Request{}}
		c.Start = func(cmd transcript.Command) (transcript.Process, error) {
			readers[cmd.Name] = &clockReader{}
			return s.Start(cmd.Name, cmd.Seeds,
				reliable.New(),
				mesh.New(mesh.Config{Name: cmd.Name, Expect: cmd.Expect}),
				&transcript.Opener{},
				hlc.New(),
				readers[cmd.Name],
				c.NewApp(cmd.Name),
			)
		}
		return c
	}
	transcript.Play(t, newCluster, func(s transcript.Scenario) {
		s.Do("skew b -1h", "start a b expect=2", "run 5s")
		play(s, func(at string, n int) (stamp uint64) {
			s.Requests["take"] = func(*transcript.App, []string) error {
				stamp = readers[at].clock.Take(n)
				return nil
			}
			s.Do("take "+at, "run 1ms")
			return stamp
		})
	})
}

func TestAStampIsAboveThoseOfAProcessThatHasBeenHeardFrom(t *testing.T) {
	playWithClocks(t, func(s transcript.Scenario, take func(string, int) uint64) {
		atA := take("a", 1)
		require.Less(s.T, take("b", 1), atA, "b has heard nothing yet")
		s.Do("send a b x", "run 10ms")
		assert.Greater(s.T, take("b", 1), atA)
	})
}

func TestASlowClockKeepsItsCorrectionAcrossAPartition(t *testing.T) {
	playWithClocks(t, func(s transcript.Scenario, take func(string, int) uint64) {
		s.Do("send a b x", "run 10ms", "partition a | b", "run 1m")
		first := take("a", 1)
		s.Do("run 1s")
		second := take("b", 1)
		s.Do("run 1s")
		assert.Less(s.T, first, second)
		assert.Less(s.T, second, take("a", 1))
	})
}

func TestStampsThatAreTakenInARowAreNotGivenAgain(t *testing.T) {
	playWithClocks(t, func(s transcript.Scenario, take func(string, int) uint64) {
		const many = 10_000_000 // more than the nanoseconds that pass between the two calls
		first := take("a", many)
		assert.GreaterOrEqual(s.T, take("a", 1), first+many)
	})
}
