package simulated

import (
	"bytes"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder/raft"
	"github.com/pilha-go/pilha/view"
)

func TestDiskUseFollowsTheStateAndNotItsHistory(t *testing.T) {
	durably(t, "talk", "a b c", 1, func(w *world) {
		most := 0
		stop := w.every(time.Millisecond, func() {
			w.say("b", 1, 1000)
			most = max(most, w.Disk("a").Size(), w.Disk("b").Size(), w.Disk("c").Size())
		})
		w.Run(3 * time.Second)
		stop()
		w.drain()
		assert.Greater(w.t, w.talkers["a"].delivered, 2900)
		assert.Less(w.t, most, 32<<10)
	})
}

func TestALargeSnapshotIsCopiedOnceAndStallsNobody(t *testing.T) {
	durably(t, "talk", "", 2, func(w *world) {
		w.ballast = 16 << 20
		w.StartAll("a", "b", "c")
		w.settle("")
		w.Run(time.Second)
		leader, rest := w.leader()
		w.Throttle(leader, "d", 4<<20)
		copies := w.Steps()[logevent.RaftCopyingSnapshot]
		snapshots := w.Steps()[logevent.RaftSnapshotStored]
		seen := 0
		last := w.Now()
		var gap time.Duration // the longest between two deliveries
		stop := w.every(5*time.Millisecond, func() {
			w.say(rest[0], 1, 10<<10)
			if n := w.talkers[rest[0]].delivered; n > seen {
				seen = n
				last = w.Now()
			}
			gap = max(gap, w.Now()-last)
		})
		w.join("d", "a")
		w.settle("")
		stop()
		w.drain()
		assert.Equal(w.t, copies+1, w.Steps()[logevent.RaftCopyingSnapshot])
		assert.Greater(w.t, w.Steps()[logevent.RaftSnapshotStored], snapshots, "the others have compacted meanwhile")
		assert.Less(w.t, gap, 50*time.Millisecond)
	})
}

func TestTheSourceOfACopyDies(t *testing.T) {
	durably(t, "talk", "", 3, func(w *world) {
		w.ballast = 4 << 20
		w.StartAll("a", "b", "c")
		w.settle("")
		w.Run(time.Second)
		leader, rest := w.leader()
		w.say(leader, 5, 8)
		w.Throttle(leader, "d", 4<<20)
		w.When("d", logevent.RaftCopyingSnapshot, func() { w.After(300*time.Millisecond, w.crash(leader)) })
		w.join("d", rest[0])
		w.until("the crash", func() bool { return !w.Member(leader).Up() })
		w.settle("")
		w.drain()
		assert.Equal(w.t, 1, w.talkers["d"].restores, "partial state is never shown")
		assert.Less(w.t, w.Disk("d").Size(), 4<<20+10<<10, "nor kept")
	})
}

func TestAJoinerVotesOnlyOnceItHasCaughtUp(t *testing.T) {
	durably(t, "atomic", "a", 3, func(w *world) {
		w.When("b", logevent.RaftLoadingSnapshot, w.crash("b"))
		w.join("b", "a")
		w.Run(5 * time.Second)
		require.False(w.t, w.Member("b").Up())
		w.expect("a", add(1), 1)
		assert.Equal(w.t, 1, w.Member("a").Status.Voters)
		w.Run(time.Minute) // it is dropped from the list, and asks again
		w.restart("b")
		w.settle(": a b")
		assert.Equal(w.t, 2, w.Member("a").Status.Voters)
	})
}

func TestARestoredBackupFoundsANewGroupOnOneServerOnly(t *testing.T) {
	durably(t, "talk", "", 3, func(w *world) {
		for _, name := range words("a b") {
			state := bytes.NewReader([]byte{0, 0, 0, 42})
			backup := raft.Backup{Settings: stack.Settings{{Name: "stack", Value: "another"}}, State: state}
			require.NoError(w.t, w.Disk(name).Create(backup.Store))
		}
		w.StartAll("a", "b", "c")
		w.Run(time.Minute)
		assert.Contains(w.t, w.Member("a").Status.Reason, "restore one server only")
		assert.Equal(w.t, view.Joining, w.state("c"))
		w.Disk("b").Wipe()
		w.Start(sim.Command{Name: "b", Seeds: words("a b c"), Expect: 3})
		w.settle("")
		assert.EqualValues(w.t, 42, w.talkers["c"].checksum)
	})
}

// foundWithBallast founds a group of three whose state has that size.
func (w *world) foundWithBallast(size int) (leader string) {
	w.ballast = size
	w.StartAll("a", "b", "c")
	w.settle("")
	w.Run(time.Second)
	leader, _ = w.leader()
	return leader
}

// joinWithOneCopy has d join, and requires that it serves in time without starting its copy again.
func (w *world) joinWithOneCopy(leader string, limit time.Duration) {
	copies := w.Steps()[logevent.RaftCopyingSnapshot]
	d := w.join("d", leader)
	serves := w.RunUntil(limit, func() bool { return d.Status.State == view.Serving })
	require.True(w.t, serves, d.Status.Reason)
	assert.Equal(w.t, copies+1, w.Steps()[logevent.RaftCopyingSnapshot])
}

// This is the thinnest link for which a copy is guaranteed. A chunk takes longer than the receiver waits
// before it asks again.
func TestAJoinerOnAVeryThinLinkCopiesTheStateOnce(t *testing.T) {
	for name, load := range map[string]int{"idle": 0, "under writes": 20 << 10} {
		t.Run(name, func(t *testing.T) {
			durably(t, "talk", "", 1, func(w *world) {
				leader := w.foundWithBallast(2 << 20)
				w.Throttle(leader, "d", 80<<10)
				if load > 0 {
					w.every(time.Second, func() { w.say(leader, 1, load) })
				}
				w.joinWithOneCopy(leader, 4*time.Minute)
			})
		})
	}
}

// The leader has more to send than Raft lets be on its way, and each append takes seconds.
func TestAJoinerOnAVeryThinLinkCatchesUpWithoutAnotherCopy(t *testing.T) {
	skipIfShort(t, "it moves tens of MiB")
	durably(t, "talk", "", 1, func(w *world) {
		w.ballast = 16 << 20
		leader, _ := w.foundWithDefaultLog("a b c")
		w.Throttle(leader, "d", 120<<10)
		w.every(time.Second, func() { w.say(leader, 1, 60<<10) })
		w.joinWithOneCopy(leader, 6*time.Minute)
	})
}

func TestAJoinerWithASlowDiskFinishesTheCopyOfAReplacedSnapshot(t *testing.T) {
	durably(t, "talk", "", 3, func(w *world) {
		leader := w.foundWithBallast(4 << 20)
		w.Disk("d").Slow(3 * time.Second)
		w.every(100*time.Millisecond, func() { w.say(leader, 1, 10<<10) })
		w.joinWithOneCopy(leader, 2*time.Minute)
	})
}

func TestACopySurvivesShortBreaksInItsLink(t *testing.T) {
	for name, interrupt := range map[string]func(w *world, leader string){
		"reset": func(w *world, leader string) { w.Reset(leader, "d") },
		"cut": func(w *world, leader string) {
			w.Cut("d", leader)
			w.After(2500*time.Millisecond, func() { w.Mend("d", leader) })
		},
	} {
		t.Run(name, func(t *testing.T) {
			durably(t, "talk", "", 1, func(w *world) {
				leader := w.foundWithBallast(8 << 20)
				w.Throttle(leader, "d", 400<<10)
				w.every(100*time.Millisecond, func() { w.say(leader, 1, 20<<10) })
				w.After(14*time.Second, func() { interrupt(w, leader) }) // the leader has a later snapshot by then
				w.joinWithOneCopy(leader, 2*time.Minute)
			})
		})
	}
}

func TestTheLogInMemoryIsLongOnlyWhileAMemberIsBehind(t *testing.T) {
	durably(t, "talk", "a b c", 1, func(w *world) {
		leader, rest := w.leader()
		logBytes := func() int { return int(w.Member(rest[0]).Report().Samples("log_bytes")[0].Value) }
		w.Throttle(leader, rest[1], 600<<10)
		w.say(leader, 64, 64<<10)
		w.Run(time.Second)
		assert.Greater(w.t, logBytes(), 3<<20)
		w.Run(10 * time.Second)
		assert.Less(w.t, logBytes(), 128<<10)
	})
}

// The last append has told the slow disk of a commit index from before the burst, which the others have dropped.
func TestASlowDiskDelaysNobodyWhenTheLeaderChangesAfterABurst(t *testing.T) {
	durably(t, "talk", "", 3, func(w *world) {
		leader, rest := w.foundWithDefaultLog("a b c d e")
		eachLink("a b c d e", func(from, to string) { w.Delay(from, to, time.Millisecond) })
		writer, slow := rest[0], rest[3]
		id := w.Member(slow).ID
		w.Disk(slow).Slow(3 * time.Second)
		w.say(writer, 1, 512<<10)
		w.Run(8 * time.Second)
		for _, name := range rest[:3] {
			w.say(name, 1, 512<<10)
		}
		w.Run(15 * time.Second)

		w.Member(leader).Leave()
		w.every(20*time.Millisecond, func() { w.say(writer, 1, 12<<10) })
		pulse := w.watchPulse(slow)
		w.Run(5 * time.Second)
		require.True(w.t, w.Member(slow).View.IsMember(id), "it was excluded")
		assert.Less(w.t, pulse.longest, 500*time.Millisecond)
	})
}
