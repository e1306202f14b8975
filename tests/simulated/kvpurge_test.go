package simulated

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/kv"
	"github.com/pilha-go/pilha/view"
)

func TestATombstoneWaitsForTheReplicaThatMissedIt(t *testing.T) {
	skipIfShort(t, "it simulates many minutes")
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

// largeValue is a value that makes a copy slow.
var largeValue = strings.Repeat("x", 10_000)

// purge waits until no running server has a tombstone.
func (w kvWorld) purge() {
	w.t.Helper()
	w.until("the tombstones are purged", func() bool { return w.tombstones() == 0 })
}

func TestAServerThatHasNotCaughtUpConsentsToNoPurge(t *testing.T) {
	skipIfShort(t, "it moves tens of MiB")
	kvScenario(t, onDiskSynced, 3, "a b c", func(w kvWorld) {
		w.repair.KeepDeleted = 2 * time.Second
		w.found()
		key := w.keyOn("a c")
		w.do("a", setOp(key, "old"))
		w.server("c").Crash()
		w.Run(5 * time.Second)
		w.do("a", delOp(key))
		w.fill("a", largeValue, 0, 2000)
		w.Run(10 * time.Second)
		for _, from := range words("a b") {
			w.Throttle(from, "c", 300<<10)
		}
		w.start("c")
		w.Run(2500 * time.Millisecond)
		require.True(w.t, w.server("c").records(allHashes)[key].Live)
		w.server("c").Crash()
		for _, from := range words("a b") {
			w.Throttle(from, "c", 0)
		}
		w.Run(5 * time.Second)
		w.server("a").forget("c")
		w.purge()
		w.start("c")
		w.Run(20 * time.Second)
		assert.Equal(w.t, missing, w.get("a", key))
	})
}

func TestAForgottenServerCannotUndoADeleteThroughANewcomer(t *testing.T) {
	kvScenario(t, onDiskSynced, 10, "a b c", func(w kvWorld) {
		w.found()
		w.fill("a", "old", 0, 100)
		w.server("c").Crash()
		w.Run(5 * time.Second)
		for i := range 100 {
			w.do("a", delOp(fmt.Sprint(i)))
		}
		w.server("a").forget("c")
		w.purge()
		w.Partition(words("c"), words("a b"))
		w.start("c")
		w.Run(10 * time.Second)
		w.start("d") // it reaches all
		w.Run(15 * time.Second)
		w.Heal()
		w.Run(20 * time.Second)
		for i := range 100 {
			require.Equal(w.t, missing, w.get("a", fmt.Sprint(i)))
		}
		assert.False(w.t, w.server("c").Up())
	})
}

// Server d hears of the purge from e, in a session that was open before either knew of it, while
// c's records are on their way.
func TestAForgottenServerCannotUndoADeleteThroughANewcomerThatHearsOfThePurgeLate(t *testing.T) {
	kvScenario(t, onDiskSynced, 30, "a b c", func(w kvWorld) {
		w.found()
		w.fill("a", "old", 0, 100)
		w.server("c").Crash()
		w.Run(5 * time.Second)
		for i := range 100 {
			w.do("a", delOp(fmt.Sprint(i)))
		}
		w.server("a").forget("c")
		w.purge()
		w.Partition(words("c"), words("a b e"))
		w.Partition(words("d e"), words("a b"))
		w.Delay("c", "d", 200*time.Millisecond)
		w.start("c")
		w.Run(10 * time.Second)
		w.seeds = words("a c d")
		w.start("d", "e")
		w.Run(w.Between(0, 5*time.Second))
		w.Mend("e", "a")
		w.Mend("a", "e")
		w.Run(15 * time.Second)
		w.Heal()
		w.Run(20 * time.Second)
		for i := range 100 {
			require.Equal(w.t, missing, w.get("a", fmt.Sprint(i)))
		}
	})
}

func TestAPurgeWaitsUntilAFormerHolderHasLetGoOnItsDisk(t *testing.T) {
	kvScenario(t, onDiskSynced, 3, "a", func(w kvWorld) {
		w.partition.Redundancy = 1
		w.repair.KeepDeleted = time.Second
		w.found()
		w.fill("a", "old", 0, 200)
		w.start("b")
		w.Delay("a", "b", 200*time.Millisecond)
		var key string
		w.until("a drains a key", func() bool {
			parts := w.server("a").store.Placement().Partitions
			for i := range 200 {
				key = fmt.Sprint(i)
				holders := parts[partitionOf(key, len(parts))].Holders
				if slices.Contains(holders, kv.Holder{Name: "a", State: "draining"}) {
					return true
				}
			}
			return false
		})
		w.do("b", delOp(key))
		w.until("a lets go", func() bool { return !slices.Contains(w.holders("a", key), "a") })
		w.Disk("a").Stall(true)
		w.Run(5 * time.Second)
		w.server("a").Crash()
		w.Disk("a").Stall(false)
		w.start("a")
		w.Run(30 * time.Second)
		assert.Equal(w.t, missing, w.get("b", key))
	})
}

func TestANewcomerTakesNoWritesBeforeTheGroupKnowsOfIt(t *testing.T) {
	kvScenario(t, onDiskSynced, 3, "a b", func(w kvWorld) {
		w.found()
		w.Disk("d").Slow(30 * time.Millisecond)
		w.start("d")
		w.until("d has been given the member list", func() bool { return w.Disk("d").Writes() > 0 })
		w.isolate("d")
		w.server("d").Crash()
		w.start("d")
		w.do("a", delOp("other"))
		w.purge()
		require.Empty(w.t, w.server("a").panel.Status().Absent)
		assert.Contains(w.t, w.server("d").panel.Status().Reason, "reaches none of its servers")
		w.Heal()
		w.settle()
		assert.Len(w.t, w.running(), 3)
	})
}

func TestAForgottenServerCannotUndoADeleteThroughAnother(t *testing.T) {
	kvScenario(t, onDiskSynced, 3, "a b c d e", func(w kvWorld) {
		w.found()
		w.fill("a", "old", 0, 100)
		w.Run(time.Second)
		w.server("c").Crash()
		w.Run(5 * time.Second)
		w.settle()
		for i := range 100 {
			w.do("a", delOp(fmt.Sprint(i)))
		}
		w.server("a").forget("c")
		w.Run(20 * time.Second)
		w.Partition(words("c d"), words("a b e"))
		w.start("c")
		w.Run(7 * time.Second)
		w.server("a").forget("d")
		w.until("the majority has purged", func() bool {
			hasTombstones := func(name string) bool { return w.server(name).store.Summary().Tombstones > 0 }
			return !slices.ContainsFunc(words("a b e"), hasTombstones)
		})
		require.NoError(w.t, w.server("a").forgotten.Err)
		w.Heal()
		w.Run(20 * time.Second)
		back := 0
		for i := range 100 {
			if w.get("a", fmt.Sprint(i)) != missing {
				back++
			}
		}
		assert.Zero(w.t, back, "deletes undone; c up %v, d up %v", w.server("c").Up(), w.server("d").Up())
	})
}

func TestANewcomerThatJoinsThroughAnotherIsNotTakenForForgotten(t *testing.T) {
	kvScenario(t, onDiskSynced, 10, "a b", func(w kvWorld) {
		w.found()
		w.fill("a", "v", 0, 100)
		w.do("a", delOp("other"))
		w.Run(time.Second)
		w.purge()
		w.Disk("d").Slow(30 * time.Millisecond)
		w.start("d")
		w.until("d has been given the member list", func() bool { return w.Disk("d").Writes() > 0 })
		w.Partition(words("d e"), words("a b"))
		w.Disk("d").Slow(time.Millisecond)
		w.seeds = words("a b d")
		w.Run(w.Between(0, time.Second))
		w.start("e")
		w.Run(10*time.Second + w.Between(0, time.Second))
		w.Heal()
		w.Partition(words("e"), words("a b"))
		w.Run(2 * time.Second)
		w.Heal()
		w.Run(10 * time.Second)
		assert.NoError(w.t, w.server("d").Err())
		assert.NoError(w.t, w.server("e").Err())
	})
}

func TestNewcomersDoNotVouchForEachOther(t *testing.T) {
	kvScenario(t, onDiskSynced, 5, "a b", func(w kvWorld) {
		w.found()
		w.Disk("d").Slow(30 * time.Millisecond)
		w.start("d")
		w.until("d has been given the member list", func() bool { return w.Disk("d").Writes() > 0 })
		w.Partition(words("d e"), words("a b"))
		w.seeds = words("a b d")
		w.start("e")
		w.Run(10 * time.Second)
		require.Empty(w.t, w.server("a").panel.Status().Absent)
		assert.False(w.t, w.server("d").serving() || w.server("e").serving())
		w.Disk("e").Wipe() // and it then finds its name in d's member list
		w.Run(5 * time.Second)
		w.start("e")
		w.Run(15 * time.Second)
		assert.False(w.t, w.server("d").serving() || w.server("e").serving())
		w.Heal()
		w.settle()
		assert.Len(w.t, w.running(), 4)
	})
}

func TestAForgottenServerThatReturnsAsAPurgeBeginsUndoesNothing(t *testing.T) {
	kvScenario(t, onDiskSynced, 5, "a b c d", func(w kvWorld) {
		w.repair.KeepDeleted = time.Second
		w.found()
		w.fill("a", "old", 0, 50)
		w.isolate("c")
		var keys []string // of which d has no tombstones, so it must be told of the purge
		for _, key := range slices.Sorted(maps.Keys(w.server("c").records(allHashes))) {
			if !slices.Contains(w.holders("a", key), "d") {
				keys = append(keys, key)
				w.do("a", delOp(key))
			}
		}
		require.NotEmpty(w.t, keys)
		w.server("a").forget("c")
		w.purge()
		w.Heal()
		w.Partition(words("c d"), words("a b"))
		w.Run(7 * time.Second)
		w.Heal()
		w.Run(20 * time.Second)
		for _, key := range keys {
			require.Equal(w.t, missing, w.get("b", key))
		}
	})
}

func TestAPausedServerWithTheOnlyCopyConsentsToNoPurge(t *testing.T) {
	everyStorage(t, 1, "a b c", func(w kvWorld) {
		w.partition.Redundancy = 1
		w.found()
		key := w.keyOn("c")
		w.do("a", setOp(key, "old"))
		w.server("c").Pause()
		w.Run(10 * time.Second)
		w.do("a", delOp(key))
		w.server("a").forget("c")
		w.purge()
		w.server("c").Resume()
		w.Run(20 * time.Second)
		assert.Equal(w.t, missing, w.get("a", key))
	})
}

func TestPurgesBreakNoSessionBetweenHealthyServers(t *testing.T) {
	kvScenario(t, inMemory, 3, "a b c", func(w kvWorld) {
		w.repair.KeepDeleted = 100 * time.Millisecond
		w.Delay("c", "b", 100*time.Millisecond) // so b hears of a purge before c's watermark allows it
		for i, name := range words("a b c") {
			w.start(name)
			w.Run(130*time.Millisecond + time.Duration(i)*690*time.Millisecond)
		}
		w.settle()
		w.fill("a", "v", 0, 10)
		w.Run(3 * time.Second)
		for i := range 60 {
			w.server("a").begin(setOp(fmt.Sprint("k", i), "v"), delOp(fmt.Sprint("k", i)))
			sessionBroke := func() bool { return w.server("b").measure("servers_in_reach") < 2 }
			require.False(w.t, w.RunUntil(500*time.Millisecond, sessionBroke))
		}
		assert.Positive(w.t, w.server("b").measure("tombstones_purged_total"))
	})
}

func TestBriefOutagesDoNotStarvePurges(t *testing.T) {
	skipIfShort(t, "it simulates many minutes")
	kvScenario(t, onDisk, 1, "a b c", func(w kvWorld) {
		w.repair.KeepDeleted = 2 * time.Minute
		w.found()
		w.do("a", setOp("k", "v"))
		w.do("a", delOp("k"))
		for range 15 {
			w.Run(110 * time.Second)
			w.isolate("c")
			w.Heal()
		}
		w.Run(30 * time.Second)
		assert.Zero(w.t, w.tombstones(), "after %v", w.Now())
	})
}

// The purge watermark of c stands still while c is forgotten. Afterwards it moves at other moments
// than those of the other servers.
func TestAShortCalmSufficesAfterAForgottenServerHasComeBack(t *testing.T) {
	skipIfShort(t, "it simulates many minutes")
	kvScenario(t, onDisk, 1, "a b c", func(w kvWorld) {
		w.repair.KeepDeleted = 16 * time.Minute
		w.found()
		w.fill("a", "v", 0, 20)
		w.Run(10 * time.Second)
		w.isolate("c")
		w.server("a").forget("c")
		w.Run(345 * time.Second)
		w.Heal()
		w.settle()
		w.do("a", delOp("1"), delOp("2"), delOp("3"))
		for range 50 {
			w.Run(90 * time.Second)
			w.isolate("c")
			w.Heal()
		}
		assert.Zero(w.t, w.tombstones(), "after %v", w.Now())
	})
}
