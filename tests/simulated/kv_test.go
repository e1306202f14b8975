package simulated

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/kv"
	"github.com/pilha-go/pilha/shard"
	"github.com/pilha-go/pilha/view"
)

func (w kvWorld) tombstones() (n int) {
	for _, s := range w.running() {
		n += s.store.Summary().Tombstones
	}
	return n
}

// holders returns those of a key as a server sees them, the master first.
func (w kvWorld) holders(at, key string) (names []string) {
	l := w.server(at).store.Layout()
	for _, h := range l.Partitions[shard.PartitionOf(shard.KeyOf([]byte(key)).Hash, len(l.Partitions))].Holders {
		names = append(names, h.Name)
	}
	return names
}

// keyOn returns a key that is held by just these servers, the first of which is its master.
func (w kvWorld) keyOn(holders string) string {
	for i := range 1000 {
		if key := fmt.Sprint("key", i); slices.Equal(w.holders(holders[:1], key), words(holders)) {
			return key
		}
	}
	require.FailNow(w.t, "no partition is on "+holders)
	return ""
}

func TestATombstoneWaitsForTheReplicaThatMissedIt(t *testing.T) {
	everyStorage(t, 3, "a b c", func(w kvWorld) {
		w.found()
		w.fill("a", "v", 0, 100)
		w.isolate("c")
		for i := range 100 {
			w.do("a", delOp(fmt.Sprint(i)))
		}
		w.Run(20 * time.Minute)
		assert.Equal(w.t, 200, w.tombstones())
		w.Heal()
		w.until("the tombstones are purged", func() bool { return w.tombstones() == 0 })
		w.settle()
		for _, s := range w.servers {
			assert.Empty(w.t, s.records(allHashes))
		}
	})
}

func TestAForgottenServerCannotUndoAPurgedDelete(t *testing.T) {
	kvScenario(t, onDisk, 3, "a b c", func(w kvWorld) {
		w.found()
		key := w.keyOn("c a")
		w.do("a", setOp(key, "old"))
		w.Run(time.Second)
		w.server("c").Crash()
		w.settle()
		w.do("a", delOp(key))
		w.server("a").forget("c")
		w.until("the tombstone is purged", func() bool { return w.tombstones() == 0 })

		w.start("c")
		w.until("c stops", func() bool { return !w.server("c").Up() })
		var refused *view.RefusedError
		require.ErrorAs(w.t, w.server("c").Err(), &refused)
		assert.Contains(w.t, refused.Reason, "purged deletions")
		assert.Equal(w.t, "old", w.server("c").records(allHashes)[key].value, "its records are untouched")
		assert.Equal(w.t, missing, w.get("a", key))

		w.Disk("c").Wipe()
		w.start("c")
		w.settle()
		assert.Equal(w.t, missing, w.get("c", key))
	})
}

func TestAForgottenServerThatReturnsInTimeBringsItsWrites(t *testing.T) {
	everyStorage(t, 3, "a b c", func(w kvWorld) {
		w.found()
		w.isolate("c")
		w.fill("c", "alone", 0, 50)
		w.server("a").forget("c")
		w.Run(time.Minute)
		require.NoError(w.t, w.server("a").forgotten.Err)
		require.Empty(w.t, w.server("b").panel.Status().Absent)
		w.Heal()
		w.settle()
		w.holds("a", "alone", 0, 50)
	})
}

func TestAMajorityInMemoryForgetsByItself(t *testing.T) {
	kvScenario(t, inMemory, 1, "a b c", func(w kvWorld) {
		w.mesh.ForgetAfter = time.Minute
		w.found()
		w.isolate("c")
		w.Run(50 * time.Second)
		assert.Equal(w.t, words("c"), w.server("a").panel.Status().Absent)
		w.Run(20 * time.Second)
		assert.Empty(w.t, w.server("a").panel.Status().Absent)
		assert.Equal(w.t, words("a b"), w.server("c").panel.Status().Absent)
	})
}

func TestAWriteSupersedesWhatWasSeenWhateverTheClocksSay(t *testing.T) {
	for _, skew := range []time.Duration{-time.Hour, time.Hour} {
		t.Run(skew.String(), func(t *testing.T) {
			everyStorage(t, 2, "a b c", func(w kvWorld) {
				w.Skew("b", skew)
				w.found()
				for i, key := range []string{w.keyOn("a b"), w.keyOn("b c"), w.keyOn("c a")} {
					for n, at := range words("a b c b a c a b") {
						value := fmt.Sprint(i, n)
						w.do(at, setOp(key, value))
						require.Equal(w.t, value, w.get("c", key))
					}
				}
				// Also where it is made alone, and after a restart.
				for _, pair := range [][2]string{{"a", "b"}, {"b", "a"}} {
					first, second := pair[0], pair[1]
					w.do(first, setOp("k", "seen"))
					w.server(second).Crash()
					w.start(second)
					w.settle()
					require.Equal(w.t, "seen", w.get(second, "k"))
					w.isolate(second)
					w.do(second, setOp("k", "after"))
					w.Heal()
					w.settle()
					require.Equal(w.t, "after", w.get(first, "k"))
				}
			})
		})
	}
}

func TestARollingRestartLosesNoKey(t *testing.T) {
	for how, stop := range map[string]func(*kvServer){"stopped": func(s *kvServer) { s.Leave() }, "killed": func(s *kvServer) { s.Crash() }} {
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
		ballast := strings.Repeat("x", 4000)
		w.fill("a", ballast, 0, 500)
		w.start("c", "d")
		for _, to := range words("c d") {
			w.Throttle("a", to, 100<<10)
			w.Throttle("b", to, 100<<10)
		}
		written := 500
		for ; w.unsettled() != ""; written++ {
			w.fill("b", ballast, written, written+1)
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
		w.holds("d", ballast, 300, 500)
	})
}

func TestChecksumsAgreeWhileWritesGoOn(t *testing.T) {
	everyStorage(t, 2, "a b c", func(w kvWorld) {
		w.Skew("c", -time.Hour)
		w.found()
		w.Delay("a", "b", 100*time.Millisecond)
		for n := range 2000 {
			w.servers[n%3].begin(setOp(fmt.Sprint(n%70), "v"), delOp(fmt.Sprint(n%31)))
			w.Run(10 * time.Millisecond)
		}
		for _, s := range w.servers {
			assert.Zero(w.t, s.measure("copy_sent_bytes_total"), s.Name())
		}
	})
}

// drop removes records behind the server's back, as a disk that loses writes would, and
// crashes it.
func (w kvWorld) drop(at string, keys ...string) {
	s := w.server(at)
	s.tamper = func(t shard.Table) {
		for _, key := range keys {
			k := shard.KeyOf([]byte(key))
			t.Put(k, t.Head(k), shard.Head{}, nil)
		}
	}
	w.until("it has run a job", func() bool { return s.tamper == nil })
	s.Crash()
}

func TestRepairTrafficFollowsTheDifference(t *testing.T) {
	kvScenario(t, onDiskSynced, 1, "a b", func(w kvWorld) {
		w.partition.Partitions = 1
		w.found()
		cost := func(keys, lost int) float64 {
			var dropped []string
			for i := range lost {
				dropped = append(dropped, fmt.Sprint(i*(keys/lost)))
			}
			w.drop("b", dropped...)
			before := w.server("a").measure("copy_sent_bytes_total")
			w.start("b")
			w.until("b is ready", w.server("b").serving)
			w.settle()
			require.InDelta(w.t, lost, w.server("b").measure("records_copied_total"), 0)
			sent := w.server("a").measure("copy_sent_bytes_total") - before + w.server("b").measure("copy_sent_bytes_total")
			w.t.Logf("%d of %d records: %.0f bytes", lost, keys, sent)
			return sent
		}
		value := strings.Repeat("x", 100)
		w.fill("a", value, 0, 1000)
		small := cost(1000, 10)
		w.fill("a", value, 1000, 100_000)
		large, more := cost(100_000, 10), cost(100_000, 100)
		assert.Less(w.t, large, 3*small, "in a partition a hundred times the size")
		assert.Less(w.t, more, 100*2000.0)
	})
}

func TestRepairBringsTheNewestFirst(t *testing.T) {
	kvScenario(t, inMemory, 1, "a b", func(w kvWorld) {
		w.partition.Partitions = 1
		w.found()
		w.isolate("b")
		w.fill("a", strings.Repeat("x", 1000), 0, 5000)
		var stamps []uint64
		w.server("b").onPut = func(_ shard.Key, h shard.Head) { stamps = append(stamps, h.Stamp) }
		w.Heal()
		w.settle()
		require.Len(w.t, stamps, 5000)
		slices.Reverse(stamps)
		assert.True(w.t, slices.IsSorted(stamps))
	})
}

func TestAReadRepairsBothWays(t *testing.T) {
	kvScenario(t, inMemory, 3, "a b", func(w kvWorld) {
		w.found()
		key, other := w.keyOn("a b"), w.keyOn("b a")
		w.isolate("a")
		// The copies that the healing starts have much to bring before these.
		w.do("b", setOp(key, "from the other"), setOp(other, "from the master"))
		w.fill("b", strings.Repeat("x", 10_000), 0, 2000)
		w.Throttle("b", "a", 2<<20)
		w.Heal()
		w.until("they meet", func() bool { return len(w.holders("a", key))+len(w.holders("b", key)) == 4 })
		results := w.do("a", getOp(key), getOp(other))
		assert.Equal(w.t, "from the other", valueOf(results[0]))
		assert.Equal(w.t, "from the master", valueOf(results[1]))
		assert.InDelta(w.t, 2, w.server("a").measure("read_repairs_total")+w.server("b").measure("read_repairs_total"), 0)
		has := w.server("a").records(allHashes)
		assert.Equal(w.t, "from the other", has[key].value)
		assert.Equal(w.t, "from the master", has[other].value)
	})
}

func TestCASIsRefusedWhileItsMasterChanges(t *testing.T) {
	everyStorage(t, 3, "a b c", func(w kvWorld) {
		w.found()
		key := w.keyOn("a b")
		w.do("c", setOp(key, "0"))
		w.server("a").Crash()
		w.until("a is missed", func() bool { return w.holders("c", key)[0] == "b" })
		results := w.try("c", casOp(key, "0", "1"), getOp(key))
		require.ErrorIs(w.t, results[0].Err, kv.ErrUnavailable)
		assert.Equal(w.t, "0", valueOf(results[1]))
		w.Run(time.Second)
		assert.True(w.t, w.do("c", casOp(key, "0", "1"))[0].OK)
	})
}

func TestARequestThatOutlivesItsSessionUndoesNothing(t *testing.T) {
	everyStorage(t, 5, "a b", func(w kvWorld) {
		w.found()
		key := w.keyOn("b a")
		w.server("b").Pause()
		w.do("a", setOp(key, "first")) // b gets this too, when it goes on
		w.do("a", setOp(key, "second"))
		w.server("b").begin(setOp(key, "concurrent"))
		w.server("b").Resume()
		w.settle()
		assert.NotEqual(w.t, "first", w.get("a", key))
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
		assert.Len(w.t, w.server("b").store.Layout().Partitions, 16)
	})
}

func TestBalanceAndTrafficOf128Servers(t *testing.T) {
	kvScenario(t, inMemory, 1, "s0", func(w kvWorld) {
		const servers, keys = 128, 20_000
		w.partition.Partitions = shard.MaxPartitions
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
		const mean = 2 * shard.MaxPartitions / servers
		assert.Greater(w.t, slices.Min(held), mean/2)
		assert.Less(w.t, slices.Max(held), mean*3/2)

		before = sum(sent)
		w.Run(3 * time.Second)
		idle := (sum(sent) - before) / 3 / servers
		assert.Less(w.t, idle, 32.0*1024)

		before = sum(sent)
		w.fill("s1", "w", 0, keys)
		write := (sum(sent) - before) / keys
		assert.Less(w.t, write, 150.0)
		w.t.Logf("%d to %d partitions a server; each sends %.0f bytes a second when idle; a write takes %.0f", slices.Min(held), slices.Max(held), idle, write)
	})
}
