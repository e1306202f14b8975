package optimistic_test

import (
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/transcript"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/hlc"
	"github.com/pilha-go/pilha/layers/mesh"
	"github.com/pilha-go/pilha/layers/optimistic"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A counter keeps a number in cell 0. It stands below the transcript's application.
type counter struct {
	port      *stack.Port
	last      int64 // what the cell held after the latest access
	conflicts uint64
}

func (c *counter) Attach(p *stack.Port) error {
	c.port = p
	stack.OnUp(p, func(e layers.Accessed) {
		if refusal := e.Steps[0].Refusal; refusal != "" {
			p.Fail(errors.New(refusal))
		}
		c.last = layers.NumberOf(e.Steps[0].Value)
	})
	stack.OnUp(p, func(f view.Figure) {
		if f.Name == "conflicts" {
			c.conflicts = f.Value
		}
	})
	return nil
}

// counters is a scenario on replicas of one number, among which b has the highest priority.
type counters struct {
	transcript.Scenario
	of map[string]*counter
}

func playCounters(t *testing.T, resolver optimistic.Resolver, play func(counters)) {
	t.Helper()
	of := map[string]*counter{}
	newCluster := func(seed uint64) *transcript.Cluster {
		s := sim.New(sim.Config{Seed: seed})
		c := &transcript.Cluster{Sim: s, Requests: map[string]transcript.Request{}}
		c.Start = func(cmd transcript.Command) (transcript.Process, error) {
			cfg := optimistic.Config{Resolver: resolver}
			if cmd.Name == "b" {
				cfg.Priority = 1
			}
			of[cmd.Name] = &counter{}
			return s.Start(cmd.Name, cmd.Seeds,
				reliable.New(),
				mesh.New(mesh.Config{Name: cmd.Name, Expect: cmd.Expect}),
				hlc.New(),
				optimistic.New(cfg),
				of[cmd.Name],
				c.NewApp(cmd.Name),
			)
		}
		return c
	}
	transcript.Play(t, newCluster, func(s transcript.Scenario) { play(counters{s, of}) })
}

// access takes one step at a replica, and returns what the cell holds after it.
func (s counters) access(at string, step layers.Step) int64 {
	s.T.Helper()
	s.Requests["access"] = func(app *transcript.App, _ []string) error {
		stack.Down(app.Port, layers.Access{Ticket: app.NextTicket(), Steps: []layers.Step{step}})
		return nil
	}
	s.Do("access "+at, "run 100us")
	return s.of[at].last
}

func (s counters) get(at string) int64 { return s.access(at, layers.Step{}) }

func (s counters) set(at string, n int64) {
	s.access(at, layers.Step{Write: true, Value: layers.Number(n)})
}

func (s counters) add(at string, n int64) int64 {
	return s.access(at, layers.Step{Change: func(old string) (string, bool) {
		return layers.Number(layers.NumberOf(old) + n), true
	}})
}

// until runs the simulation to the very step at which ok holds.
func (s counters) until(what string, ok func() bool) {
	s.T.Helper()
	require.True(s.T, s.Sim.(*sim.Sim).RunUntil(time.Minute, ok), "waited in vain until %s", what)
}

func (s counters) untilServing(name string) {
	s.T.Helper()
	s.until(name+" serves", func() bool { return s.App(name).Status.State == view.Serving })
}

func TestEachResolverFromTwoWithWritesOfFourAndSix(t *testing.T) {
	product := optimistic.Resolver{Name: "product", Resolve: func(c optimistic.Conflict) string {
		return layers.Number(layers.NumberOf(c.Writes[0].Value) * layers.NumberOf(c.Writes[1].Value))
	}}
	want := map[string]int64{
		"latest": 6, "earliest": 4, "priority": 4, "min": 4, "max": 6, "average": 5, "additive": 8, "product": 24,
	}
	for _, resolver := range append(optimistic.Resolvers(), product) {
		t.Run(resolver.Name, func(t *testing.T) {
			playCounters(t, resolver, func(s counters) {
				s.Do("start a b c expect=3", "run 5s")
				s.set("a", 2)
				s.Do("run 1s", "partition a c | b", "run 5s")
				s.set("b", 4)
				s.set("a", 6)
				s.Do("heal", "run 10s")
				for name, replica := range s.of {
					assert.EqualValues(s.T, 1, replica.conflicts, name)
				}
				for _, name := range []string{"a", "b", "c"} {
					assert.Equal(s.T, want[resolver.Name], s.get(name), name)
				}

				// This write has seen both of the others, and so is no conflict.
				s.set("c", 1)
				s.Do("run 5s")
				assert.EqualValues(s.T, 1, s.get("b"))
				for name, replica := range s.of {
					assert.EqualValues(s.T, 1, replica.conflicts, name)
				}
			})
		})
	}
}

func TestReplicasConvergeInAnyOrderOfHealing(t *testing.T) {
	for resolver, want := range map[string]int64{"average": 30, "additive": 2 + 8 + 18 + 58} {
		for _, halfHealed := range []string{"a b | c", "a c | b", "b c | a"} {
			t.Run(resolver+" "+halfHealed, func(t *testing.T) {
				playCounters(t, optimistic.Named(resolver), func(s counters) {
					s.Do("start a b c expect=3", "run 5s")
					s.set("a", 2)
					s.Do("run 1s", "partition a | b | c", "run 5s")
					s.set("a", 10)
					s.set("b", 20)
					s.set("c", 60)
					s.Do("heal", "partition "+halfHealed, "run 5s", "heal", "run 10s")
					for _, name := range []string{"a", "b", "c"} {
						assert.Equal(s.T, want, s.get(name), name)
					}
				})
			})
		}
	}
}

func TestAWriteTravelsThroughAThirdReplicaAndOutlivesALeaver(t *testing.T) {
	playCounters(t, optimistic.Named("additive"), func(s counters) {
		s.Do("start a b c expect=3", "run 5s", "partition a | c", "run 5s")
		assert.EqualValues(s.T, 5, s.add("a", 5))
		s.Do("leave a", "run 1s")
		assert.EqualValues(s.T, 5, s.get("c"))

		s.Do("start a seeds=b,c") // c is out of its reach, so it is a new site
		s.untilServing("a")
		assert.EqualValues(s.T, 6, s.add("a", 1))
		s.Do("heal", "run 10s")
		for _, name := range []string{"a", "b", "c"} {
			assert.EqualValues(s.T, 6, s.get(name), name)
		}
	})
}

func TestRestartsDoNotUseUpACellsSites(t *testing.T) {
	playCounters(t, optimistic.Named("additive"), func(s counters) {
		s.Do("start a b expect=2", "run 5s")
		for n := range int64(optimistic.MaxSites + 2) {
			require.Equal(s.T, n+1, s.add("b", 1))
			s.Do("run 5ms", "crash b", "start b seeds=a")
			s.untilServing("b")
		}
	})
}

func TestALeaverPassesAllOnToAPeerThatHasJustReturned(t *testing.T) {
	playCounters(t, optimistic.Named("additive"), func(s counters) {
		s.Do("start a b expect=2", "run 5s", "partition a | b", "run 5s")
		assert.EqualValues(s.T, 5, s.add("a", 5))
		s.Do("heal")
		s.until("a reaches b", func() bool { return len(s.App("a").Reach.Others) == 1 })
		s.Do("leave a", "run 5s")
		assert.EqualValues(s.T, 5, s.get("b"))
	})
}
