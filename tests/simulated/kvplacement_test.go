package simulated

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestARollingRestartLosesNoKey(t *testing.T) {
	for how, stop := range map[string]func(*kvServer){"stopped": (*kvServer).Leave, "killed": (*kvServer).Crash} {
		t.Run(how, func(t *testing.T) {
			everyStorage(t, 5, "a b c d", func(w kvWorld) {
				w.found()
				for n, name := range words("a b c d b a") {
					w.fill(name, "v", 500*n, 500*(n+1))
					stop(w.server(name))
					w.until(name+" stops", func() bool { return !w.server(name).Up() })
					w.Run(w.Between(0, 20*time.Millisecond))
					w.start(name)
					w.until(name+" is ready", w.server(name).serving)
				}
				w.holds("c", "v", 0, 3000)
			})
		})
	}
}

func TestAServerInMemoryHandsOverItsOnlyCopy(t *testing.T) {
	kvScenario(t, inMemory, 3, "a b c", func(w kvWorld) {
		w.partition.Redundancy = 1
		w.found()
		w.fill("a", "v", 0, 1000)
		w.server("a").Leave()
		w.server("b").Leave()
		w.until("they stop", func() bool { return len(w.running()) == 1 })
		w.holds("c", "v", 0, 1000)
	})
}

func TestAHolderLetsGoOnlyOnceOthersHaveCaughtUp(t *testing.T) {
	everyStorage(t, 3, "a b", func(w kvWorld) {
		w.found()
		largeValue := strings.Repeat("x", 4000)
		w.fill("a", largeValue, 0, 500)
		w.start("c", "d")
		for _, to := range words("c d") {
			w.Throttle("a", to, 100<<10)
			w.Throttle("b", to, 100<<10)
		}
		written := 500
		for ; w.unsettled() != ""; written++ {
			w.fill("b", largeValue, written, written+1)
			copies := map[string]int{}
			for _, s := range w.servers {
				for key := range s.records(allHashes) {
					copies[key]++
				}
			}
			for i := range written + 1 {
				require.GreaterOrEqual(w.t, copies[fmt.Sprint(i)], 2)
			}
			w.Run(100 * time.Millisecond)
		}
		assert.Greater(w.t, written, 505, "writes went on during the copies")
		w.holds("d", largeValue, 300, 500)
	})
}

func TestAJoinerWithOtherSettingsOrATakenNameIsRefused(t *testing.T) {
	everyStorage(t, 1, "a", func(w kvWorld) {
		w.found()
		refusal := func(s *kvServer) string {
			w.until("it stops", func() bool { return !s.Up() })
			return s.Err().Error()
		}
		assert.Contains(w.t, refusal(w.startAs("twin", "a")), "is named a too")
		w.partition.Partitions = 17
		assert.Contains(w.t, refusal(w.startAs("b", "b")), `partitions is "17" here but "16" in the group`)
		w.partition.Partitions = 0
		w.start("b")
		w.settle()
		assert.Len(w.t, w.server("b").store.Placement().Partitions, 16)
	})
}

var manyServers = flag.Int("servers", 32, "how many key-value servers are tested for balance and traffic; at most 128")

func TestBalanceAndTrafficOfManyServers(t *testing.T) {
	skipIfShort(t, "it runs dozens of servers")
	kvScenario(t, inMemory, 1, "s0", func(w kvWorld) {
		const keys, each = 20_000, 32
		servers := *manyServers
		w.partition.Partitions = each * servers
		for i := range servers - 1 {
			w.start(fmt.Sprint("s", i))
		}
		w.until("the last is ready", w.servers[servers-2].serving)
		w.Run(3 * time.Second)
		w.settle()
		w.fill("s1", "v", 0, keys)
		sum := func(of func(*kvServer) float64) (total float64) {
			for _, s := range w.servers {
				total += of(s)
			}
			return total
		}
		copied := func(s *kvServer) float64 { return s.measure("records_copied_total") }
		sent := func(s *kvServer) float64 { return float64(s.Sent()) }

		before := sum(copied)
		last := w.startAs("last", "last")
		w.until("it is ready", last.serving)
		w.Run(time.Second)
		w.settle()
		assert.InDelta(w.t, last.store.Summary().Keys, sum(copied)-before, 0, "only the joiner's share has moved")

		var held []int
		for _, s := range w.servers {
			held = append(held, s.store.Summary().Partitions)
		}
		const mean = 2 * each
		assert.Greater(w.t, slices.Min(held), mean/2)
		assert.Less(w.t, slices.Max(held), mean*3/2)

		before = sum(sent)
		w.Run(3 * time.Second)
		idle := (sum(sent) - before) / 3 / float64(servers)
		assert.Less(w.t, idle, 32.0*1024)

		before = sum(sent)
		w.fill("s1", "w", 0, keys)
		write := (sum(sent) - before) / keys
		assert.Less(w.t, write, 150.0)
		w.t.Logf("%d to %d partitions a server; each sends %.0f bytes a second when idle; a write takes %.0f",
			slices.Min(held), slices.Max(held), idle, write)
	})
}

func TestARollingReplacementLosesNoKey(t *testing.T) {
	kvScenario(t, inMemory, 3, "a b c", func(w kvWorld) {
		w.found()
		w.fill("a", largeValue, 0, 2000)
		w.Throttle("b", "c", 1<<20)
		w.server("a").Crash()
		w.mesh.Expect = 0
		w.until("its successor is ready", w.startAs("a", "a2").serving)
		w.server("b").Crash()
		w.Run(5 * time.Second)
		for i := 0; i < 2000; i += 50 {
			w.holds("c", largeValue, i, i+50)
		}
	})
}

func TestALeaverWaitsAMomentForTheAbsent(t *testing.T) {
	kvScenario(t, inMemory, 3, "a b", func(w kvWorld) {
		w.partition.Redundancy = 1
		w.found()
		key := w.keyOn("a")
		w.do("a", setOp(key, "v"))
		w.server("b").Pause()
		w.server("a").Leave()
		w.Run(4 * time.Second)
		w.server("b").Resume()
		w.until("a stops", func() bool { return !w.server("a").Up() })
		assert.Equal(w.t, "v", w.get("b", key))

		w.mesh.Expect = 0
		w.start("a")
		w.settle()
		w.server("b").Crash()
		w.server("a").Leave()
		w.Run(6 * time.Second)
		assert.False(w.t, w.server("a").Up(), "but not for ever")
	})
}

func TestAServerRefusesTheDirectoryOfAnother(t *testing.T) {
	kvScenario(t, onDiskSynced, 1, "a b", func(w kvWorld) {
		w.partition.Redundancy = 1
		w.found()
		w.fill("a", "v", 0, 100)
		w.server("a").Crash()
		w.server("b").Crash()
		s := w.startAs("b", "a")
		w.until("it stops", func() bool { return !s.Up() })
		require.ErrorContains(w.t, s.Err(), "belongs to b, and a is another server of its group")

		w.startAs("b", "renamed")
		w.start("a")
		w.settle()
		w.holds("a", "v", 0, 100)
	})
}
