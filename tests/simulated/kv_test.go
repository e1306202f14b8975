package simulated

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/kv"
	"github.com/pilha-go/pilha/internal/shard"
)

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
	skipIfShort(t, "it writes 100,000 keys")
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
			sentByA := w.server("a").measure("copy_sent_bytes_total") - before
			sent := sentByA + w.server("b").measure("copy_sent_bytes_total")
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
		repairs := w.server("a").measure("read_repairs_total") + w.server("b").measure("read_repairs_total")
		assert.InDelta(w.t, 2, repairs, 0)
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

func TestAReadReturnsOnlyWhatAllHoldersHave(t *testing.T) {
	everyStorage(t, 3, "a b c", func(w kvWorld) {
		w.found()
		key := w.keyOn("a b")
		w.do("a", setOp(key, "old"))
		w.Delay("b", "a", 100*time.Millisecond)
		read := w.server("c").begin(getOp(key))
		w.Run(50 * time.Millisecond) // b has answered the probe
		w.Delay("a", "b", 300*time.Millisecond)
		w.server("a").begin(setOp(key, "new"))
		w.until("the read ends", func() bool { return ended(read) })
		require.Equal(w.t, "new", valueOf(read.Wait(w.t.Context())[0]))
		assert.Equal(w.t, "new", w.server("b").records(allHashes)[key].value)
	})
}

func TestWritesThatAreSentAgainCostTheirOwnSize(t *testing.T) {
	kvScenario(t, inMemory, 1, "a b c", func(w kvWorld) {
		w.found()
		key, large := w.keyOn("a b"), strings.Repeat("x", 256<<10)
		c := w.server("c").begin(append(slices.Repeat([]kv.Op{setOp(key, "small")}, 700), setOp(key, large))...)
		w.until("b has it", func() bool { return w.server("b").records(allHashes)[key].value == large })
		before := w.server("b").Sent()
		w.server("a").Crash()
		w.until("the call ends", func() bool { return ended(c) })
		for _, r := range c.Wait(w.t.Context()) {
			require.NoError(w.t, r.Err)
		}
		assert.Less(w.t, w.server("b").Sent()-before, 4*len(large))
		assert.Len(w.t, w.get("c", key), len(large))
	})
}

func TestAReadRepairsARecordThatManyHoldersBring(t *testing.T) {
	kvScenario(t, inMemory, 1, "a b c d", func(w kvWorld) {
		w.partition.Redundancy = 4
		w.partition.Partitions = 1
		w.found()
		holders := w.holders("a", "k")
		master, large := w.server(holders[0]), strings.Repeat("x", 2<<20)
		w.isolate(master.Name())
		w.do(holders[1], setOp("k", large))
		w.Heal()
		w.until("it sees all", func() bool { return len(w.holders(master.Name(), "k")) == 4 })
		before := master.Sent()
		assert.True(w.t, w.do(master.Name(), kv.Op{Kind: kv.OpExists, Key: []byte("k")})[0].OK)
		require.InDelta(w.t, 1, master.measure("read_repairs_total"), 0)
		assert.Less(w.t, master.Sent()-before, 4*len(large), "one copy for each of three holders")
	})
}

func TestAMasterReadsNoFurtherAheadThanItsLinkCarries(t *testing.T) {
	skipIfShort(t, "it moves tens of MiB")
	kvScenario(t, inMemory, 1, "a b", func(w kvWorld) {
		w.partition.Redundancy = 1
		w.found()
		key, large := w.keyOn("a"), strings.Repeat("x", 2<<20)
		w.do("a", setOp(key, large))
		var calls []*kv.Call
		for range 50 {
			calls = append(calls, w.server("b").begin(getOp(key)))
		}
		var most float64
		w.until("all end", func() bool {
			most = max(most, w.server("a").measure("member_lag_bytes"))
			return !slices.ContainsFunc(calls, func(c *kv.Call) bool { return !ended(c) })
		})
		assert.Less(w.t, most, 40.0*(1<<20))
		for _, c := range calls {
			assert.Len(w.t, c.Wait(w.t.Context())[0].Value, len(large))
		}
	})
}

func TestAHolderThatHasJustStartedKeepsWhatItAnswersFor(t *testing.T) {
	kvScenario(t, onDiskSynced, 3, "a b c", func(w kvWorld) {
		w.found()
		key := w.keyOn("a b")
		w.do("a", setOp(key, "old"))
		w.server("b").Crash()
		w.server("c").Crash() // so b waits before it places anything
		w.start("b")
		w.until("a sees it", func() bool { return w.server("b").table != nil && len(w.holders("a", key)) == 1 })
		w.until("b is a holder", func() bool { return slices.Contains(w.holders("a", key), "b") })
		require.Empty(w.t, w.server("b").store.Placement().Partitions)
		w.do("a", setOp(key, "new"))
		assert.Equal(w.t, "new", w.server("b").records(allHashes)[key].value)
	})
}

func TestAReadDoesNotRepairAHolderThatIsDraining(t *testing.T) {
	kvScenario(t, inMemory, 1, "a", func(w kvWorld) {
		w.partition.Redundancy = 1
		w.partition.Partitions = 256
		w.found()
		w.fill("a", "old", 0, 3000)
		w.start("b")
		w.Delay("a", "b", 20*time.Millisecond)
		draining := func() (all []int) {
			for p, part := range w.server("b").store.Placement().Partitions {
				if slices.Contains(part.Holders, kv.Holder{Name: "a", State: "draining"}) {
					all = append(all, p)
				}
			}
			return all
		}
		require.True(w.t, w.await(time.Minute, func() bool { return len(draining()) > 60 }))
		p := draining()[len(draining())-1]
		var ops []kv.Op
		for i := 0; len(ops) < 2; i++ {
			if key := fmt.Sprint("big", i); partitionOf(key, 256) == p {
				w.do("b", setOp(key, strings.Repeat("x", 1<<20)))
				ops = append(ops, kv.Op{Kind: kv.OpExists, Key: []byte(key)})
			}
		}
		before := w.server("b").measure("read_repairs_total")
		w.do("b", ops...)
		require.Contains(w.t, draining(), p)
		assert.Zero(w.t, w.server("b").measure("read_repairs_total")-before)
	})
}

func TestAnotherCallsErrorDoesNotMakeAWriteSafeToRetry(t *testing.T) {
	kvScenario(t, inMemory, 1, "a b", func(w kvWorld) {
		w.found()
		key := w.keyOn("a b")
		w.server("b").Pause()
		c := w.server("a").begin(setOp(key, "v"))
		w.Run(50 * time.Millisecond)
		ctx, cancel := context.WithCancelCause(context.Background())
		cancel(fmt.Errorf("a sibling: %w", kv.ErrUnavailable))
		err := c.Wait(ctx)[0].Err
		w.server("b").Resume()
		require.Equal(w.t, "v", w.get("a", key))
		require.NotErrorIs(w.t, err, kv.ErrUnavailable)
		require.ErrorIs(w.t, err, kv.ErrUnknown)
		require.ErrorIs(w.t, err, context.Canceled)
		assert.ErrorContains(w.t, err, "a sibling")
	})
}
