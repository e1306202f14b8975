package partition_test

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/internal/transcript"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/hlc"
	"github.com/pilha-go/pilha/layers/memtable"
	"github.com/pilha-go/pilha/layers/mesh"
	"github.com/pilha-go/pilha/layers/partition"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/repair"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/stack"
)

const (
	partitions = 32
	redundancy = 2
)

// A placementWatcher adds up the placements that reach the top of one server's stack.
type placementWatcher struct{ shard.Map }

func (w *placementWatcher) Attach(p *stack.Port) error {
	stack.OnUp(p, w.Update)
	return nil
}

// readyHolders returns the sorted names of the servers that have caught up with a partition.
func (w *placementWatcher) readyHolders(partition int) []string {
	part := &w.Parts[partition]
	var names []string
	for _, server := range append([]layers.Peer{w.Self}, w.Others...) {
		if part.StateOf(server.ID) == shard.Ready {
			names = append(names, server.Name)
		}
	}
	slices.Sort(names)
	return names
}

// A placementScenario starts with the servers a, b and c at rest.
type placementScenario struct {
	transcript.Scenario
	watchers map[string]*placementWatcher
}

func playPlacement(t *testing.T, play func(placementScenario)) {
	t.Helper()
	watchers := map[string]*placementWatcher{}
	newCluster := func(seed uint64) *transcript.Cluster {
		s := sim.New(sim.Config{Seed: seed})
		c := &transcript.Cluster{Sim: s}
		c.Start = func(cmd transcript.Command) (transcript.Process, error) {
			watchers[cmd.Name] = &placementWatcher{}
			return s.Start(cmd.Name, cmd.Seeds,
				memtable.New(),
				reliable.New(),
				mesh.New(mesh.Config{Name: cmd.Name, Expect: cmd.Expect}),
				hlc.New(),
				repair.New(repair.Config{}),
				partition.New(partition.Config{Partitions: partitions, Redundancy: redundancy}),
				watchers[cmd.Name],
				c.NewApp(cmd.Name),
			)
		}
		return c
	}
	transcript.Play(t, newCluster, func(s transcript.Scenario) {
		s.Do("start a b c expect=3", "run 10s")
		play(placementScenario{s, watchers})
	})
}

// agreedHolders returns the holders of each partition. It requires that the servers agree on them,
// and that each partition has as many as it should.
func (s placementScenario) agreedHolders(servers ...string) [][]string {
	s.T.Helper()
	all := make([][]string, partitions)
	for p := range all {
		all[p] = s.watchers[servers[0]].readyHolders(p)
		require.Len(s.T, all[p], min(redundancy, len(servers)), "partition %d", p)
		for _, other := range servers[1:] {
			require.Equal(s.T, all[p], s.watchers[other].readyHolders(p), "partition %d at %s", p, other)
		}
	}
	return all
}

func TestOnlyAJoinersShareMoves(t *testing.T) {
	playPlacement(t, func(s placementScenario) {
		before := s.agreedHolders("a", "b", "c")
		s.Do("start d seeds=a", "run 10s")
		share := 0
		for p, holders := range s.agreedHolders("a", "b", "c", "d") {
			assert.Subset(s.T, append(before[p], "d"), holders, "partition %d", p)
			if slices.Contains(holders, "d") {
				share++
			}
		}
		assert.InDelta(s.T, partitions*redundancy/4, share, 8)
	})
}

func TestAHolderStaysReadyUntilItsReplacementIs(t *testing.T) {
	playPlacement(t, func(s placementScenario) {
		world := s.Sim.(*sim.Sim)
		world.AfterEachStep(func() {
			for p := range partitions {
				ready := 0
				for _, name := range []string{"a", "b", "c", "d"} {
					if w := s.watchers[name]; w.Parts != nil && w.Mine(p) == shard.Ready {
						ready++
					}
				}
				require.GreaterOrEqual(s.T, ready, redundancy, "partition %d", p)
			}
		})
		s.Do("start d seeds=a", "delay a d 100ms", "delay b d 100ms", "run 10s")
		s.agreedHolders("a", "b", "c", "d")
	})
}

func TestTheSurvivorsOfACrashRestoreTheRedundancy(t *testing.T) {
	playPlacement(t, func(s placementScenario) {
		s.Do("crash c", "run 30s")
		for _, holders := range s.agreedHolders("a", "b") {
			assert.Equal(s.T, []string{"a", "b"}, holders)
		}
	})
}

func TestEachSideOfAPartitionHoldsEverythingUntilItHeals(t *testing.T) {
	playPlacement(t, func(s placementScenario) {
		before := s.agreedHolders("a", "b", "c")
		s.Do("partition a | b c", "run 30s")
		s.agreedHolders("a")
		s.agreedHolders("b", "c")
		s.Do("heal", "run 30s")
		assert.Equal(s.T, before, s.agreedHolders("a", "b", "c"))
	})
}
