package simulated

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// A deliveryGaps finds the longest time in which a talker delivers nothing.
type deliveryGaps struct {
	seen          int
	last, longest time.Duration
}

// watchPulse follows a talker's deliveries from now on.
func (w *world) watchPulse(name string) *deliveryGaps {
	p := &deliveryGaps{last: w.Now()}
	w.every(10*time.Millisecond, func() {
		if n := w.talkers[name].delivered; n != p.seen {
			p.seen = n
			p.last = w.Now()
		}
		p.longest = max(p.longest, w.Now()-p.last)
	})
	return p
}

func TestASlowDiskHoldsNobodyBackAndIsNamed(t *testing.T) {
	for _, who := range words("leader follower") {
		for _, latency := range []time.Duration{time.Second, 3 * time.Second} {
			t.Run(fmt.Sprint(who, " at ", latency), func(t *testing.T) {
				durably(t, "atomic", "a b c", 2, func(w *world) {
					leader, rest := w.leader()
					before := w.Member(leader).View
					w.Disk(map[string]string{"leader": leader, "follower": rest[0]}[who]).Slow(latency)
					for n := range int64(300) {
						began := w.Now()
						w.expect(words("a b c")[n%3], add(1), n+1)
						require.Less(w.t, w.Now()-began, 10*time.Millisecond)
						w.Run(50 * time.Millisecond)
					}
					assert.Equal(w.t, before, w.Member(leader).View)
					assert.Equal(w.t, 1, w.Steps()[logevent.RaftSlowDisk])
				})
			})
		}
	}
}

func TestADiskThatCannotTakeTheLoadIsExcludedOnceUntilItIsQuick(t *testing.T) {
	skipIfShort(t, "it moves tens of MiB")
	for _, who := range words("leader follower") {
		t.Run(who, func(t *testing.T) {
			durably(t, "talk", "", 1, func(w *world) {
				w.order = durableStack(0)
				w.StartAll("a", "b", "c")
				w.settle("")
				w.Run(time.Second)
				leader, rest := w.leader()
				slow := map[string]string{"leader": leader, "follower": rest[0]}[who]
				writer := rest[1]
				w.Disk(slow).Slow(2 * time.Second)
				stop := w.every(20*time.Millisecond, func() { w.say(writer, 1, 100<<10) })
				w.Run(15 * time.Second)
				stable := w.Member(writer).View
				before := w.talkers[writer].delivered
				require.Len(w.t, stable.Members, 2)
				w.Run(15 * time.Second)
				assert.Equal(w.t, stable, w.Member(writer).View)
				assert.InDelta(w.t, 750, w.talkers[writer].delivered-before, 2, "all that is offered")
				assert.Contains(w.t, w.Member(slow).Status.Reason, "its disk is too slow")
				stop()
				w.Disk(slow).Slow(time.Millisecond)
				w.settle("")
				w.drain()
			})
		})
	}
}

func TestDisksThatAreAllSlowExcludeNobody(t *testing.T) {
	durably(t, "talk", "a b c", 2, func(w *world) {
		leader, _ := w.leader()
		before := w.Member(leader).View
		for _, name := range words("a b c") {
			w.Disk(name).Slow(time.Second)
		}
		w.every(20*time.Millisecond, func() { w.say(leader, 1, 100<<10) })
		w.Run(30 * time.Second)
		assert.Equal(w.t, before, w.Member(leader).View)
	})
}

// The leader reaches only one server that can store, and the three others could serve without it.
func TestALeaderDoesNotStayInOfficeOnTheAnswersOfAStalledDisk(t *testing.T) {
	durably(t, "atomic", "a b c d e", 3, func(w *world) {
		leader, rest := w.leader()
		w.Disk(rest[0]).Stall(true)
		w.Partition([]string{leader}, rest[2:])
		w.Run(20 * time.Second)
		w.expect(rest[1], add(1), 1)
	})
}

func TestALeaderThatDependsOnASlowDiskHandsOverToOneThatDoesNot(t *testing.T) {
	durably(t, "atomic", "a b c d e", 3, func(w *world) {
		leader, rest := w.leader()
		w.Disk(rest[0]).Slow(3 * time.Second)
		w.Partition([]string{leader}, rest[2:])
		stop := w.every(time.Second, func() { w.begin(rest[1], add(0)) })
		w.Run(30 * time.Second)
		stop()
		began := w.Now()
		w.expect(rest[1], add(1), 1)
		assert.Less(w.t, w.Now()-began, 10*time.Millisecond)
	})
}

func TestALeaderThatDependsOnASlowDiskHandsOverToAVoterOutsideTheView(t *testing.T) {
	durably(t, "atomic", "a b c d e", 2, func(w *world) {
		leader, rest := w.leader()
		w.Partition(rest[:1], rest[1:])
		w.Partition([]string{leader}, rest[2:])
		w.Run(15 * time.Second)
		w.Disk(rest[0]).Slow(3 * time.Second)
		stop := w.every(time.Second, func() { w.begin(leader, add(0)) })
		w.Run(time.Minute)
		stop()
		began := w.Now()
		w.expect(rest[1], add(1), 1)
		assert.Less(w.t, w.Now()-began, 10*time.Millisecond)
	})
}

func TestACopyThatTheGroupOutpacesIsGivenUpAndStopsNobody(t *testing.T) {
	skipIfShort(t, "it moves tens of MiB")
	durably(t, "talk", "", 1, func(w *world) {
		w.ballast = 16 << 20
		w.order = durableStack(0)
		w.StartAll("a", "b", "c")
		w.settle("")
		w.Run(time.Second)
		leader, rest := w.leader()
		w.Throttle(leader, "d", 600<<10)
		d := w.join("d", leader)
		stop := w.every(100*time.Millisecond, func() { w.say(rest[0], 2, 512<<10) })
		pulse := w.watchPulse(rest[0])
		w.Run(20 * time.Second)
		assert.Less(w.t, pulse.longest, 150*time.Millisecond)
		assert.Contains(w.t, d.Status.Reason, "the group writes faster than this server takes in")
		stop()

		stop = w.every(100*time.Millisecond, func() { w.say(rest[0], 1, 10<<10) })
		w.until("d to serve under a load that its link can take", func() bool { return d.Status.State == view.Serving })
		stop()
		w.drain()
	})
}

func TestInMemoryAJoinerOnAThinLinkSlowsTheWritersAndGetsItsStateOnce(t *testing.T) {
	skipIfShort(t, "it moves tens of MiB")
	scenario(t, "talk", 1, func(w *world) {
		w.ballast = 64 << 20
		w.found("a b c")
		w.Throttle("a", "d", 520<<10)
		stop := w.every(100*time.Millisecond, func() { w.say("b", 4, 32<<10) })
		pulse := w.watchPulse("b")
		w.join("d", "a")
		require.True(w.t, w.RunUntil(10*time.Minute, func() bool { return w.Steps()[logevent.TransferRestored] > 0 }))
		assert.Less(w.t, pulse.longest, 2*time.Second)
		w.settle("")
		stop()
		assert.Equal(w.t, 1, w.talkers["d"].restores)
	})
}

// The load is five times what the links carry.
func TestRaftFillsThinLinksAndExcludesNobody(t *testing.T) {
	skipIfShort(t, "it moves tens of MiB")
	const rate, seconds = 600 << 10, 20
	for _, c := range []struct {
		writers, size int
		allLinks      bool
	}{
		{writers: 1, size: 32 << 10},
		{writers: 1, size: layers.MaxPayload},
		{writers: 1, size: 32 << 10, allLinks: true},
		{writers: 3, size: 32 << 10, allLinks: true},
		{writers: 3, size: layers.MaxPayload, allLinks: true},
	} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			durably(t, "talk", "a b c", 1, func(w *world) {
				leader, rest := w.leader()
				before := w.Member(leader).View
				w.Throttle(leader, rest[1], rate)
				if c.allLinks {
					eachLink("a b c", func(from, to string) { w.Throttle(from, to, rate) })
				}
				w.every(100*time.Millisecond, func() {
					for _, name := range append(rest, leader)[:c.writers] {
						w.say(name, max(1, (300<<10)/c.size), c.size)
					}
					require.True(w.t, w.Settled(), "a member does not serve")
				})
				w.Run(10 * time.Second) // until the queues have filled
				delivered := w.talkers[rest[1]].delivered
				w.Run(seconds * time.Second)
				delivered = w.talkers[rest[1]].delivered - delivered
				assert.Equal(w.t, before, w.Member(leader).View)
				assert.Greater(w.t, delivered*c.size, rate*seconds*85/100)
			})
		})
	}
}

func TestAServerThatHasComeBackAtAnotherAddressHoldsUpNoFounding(t *testing.T) {
	scenario(t, "atomic", 3, func(w *world) {
		w.When("a", logevent.VsyncInstalled, func() {
			w.Move("a")
			w.restart("a")
			w.Member("c").Crash()
			w.restart("c")
		})
		w.Partition(words("a"), words("d"))
		for _, name := range words("a b c") {
			w.Start(sim.Command{Name: name, Seeds: words("a b c"), Expect: 3})
		}
		w.join("d", "b")
		w.until("a to have moved", func() bool { return w.Steps()[logevent.VsyncInstalled] > 0 })
		w.Run(time.Second)
		w.Member("b").Crash()
		w.restart("b")
		w.settle("")
	})
}

// A chunkEater keeps snapshots from the disk while it is on, as if they took long to write.
type chunkEater struct{ on *bool }

func (chunkEater) Spec() stack.Spec { return stack.Spec{Name: "chunk eater", Local: true} }

func (e chunkEater) Attach(p *stack.Port) error {
	stack.OnDown(p, func(c layers.WriteChunk) {
		if !*e.on {
			stack.Down(p, c)
		}
	})
	return nil
}

// restartWithFullLogs writes until a log of the given size is full, cuts the power, and restarts
// all on disks whose syncs take the given time.
func (w *world) restartWithFullLogs(names string, logSize int, sync time.Duration, write func() (stop func())) {
	eating := false
	w.order = func(m *sim.Member, above ...stack.Layer) []stack.Layer {
		return slices.Insert(durableStack(logSize)(m, above...), 2, stack.Layer(chunkEater{&eating}))
	}
	w.StartAll(words(names)...)
	w.settle("")
	w.Run(time.Second)
	eating = true
	stop := write()
	w.until("a full log", func() bool { return w.Steps()[logevent.RaftLogFull] > 0 })
	stop()
	w.Run(100 * time.Millisecond)
	w.crashAll()
	eating = false
	for _, name := range words(names) {
		w.Disk(name).Slow(sync)
	}
	w.StartAll(words(names)...)
}

// restartWithALargeState is restartWithFullLogs with a state whose snapshot takes seconds to store.
func (w *world) restartWithALargeState(names string) {
	w.ballast = 32 << 20
	w.restartWithFullLogs(names, 0, 350*time.Millisecond, func() func() {
		return w.every(5*time.Millisecond, func() { w.say("a", 2, 512<<10) })
	})
}

// restartWithAShortLogSize is restartWithFullLogs for three servers that need several snapshots each.
func (w *world) restartWithAShortLogSize() {
	w.ballast = 2 << 20
	w.restartWithFullLogs("a b c", 256<<10, 700*time.Millisecond, func() func() {
		leader, _ := w.leader()
		return w.every(100*time.Millisecond, func() { w.say(leader, 14, 512<<10) })
	})
}

// hastenDisks makes all disks quick after a second.
func (w *world) hastenDisks() {
	w.Run(time.Second)
	for _, m := range w.Running() {
		w.Disk(m.Name()).Slow(time.Millisecond)
	}
}

// awaitOnlyMember waits for a view of one member, and returns that member.
func (w *world) awaitOnlyMember() *sim.Member {
	isAlone := func(m *sim.Member) bool { return m.View.IsMember(m.ID) && len(m.View.All()) == 1 }
	w.until("a view of one member", func() bool { return slices.ContainsFunc(w.Running(), isAlone) })
	return w.Running()[slices.IndexFunc(w.Running(), isAlone)]
}

func (w *world) awaitServiceWithout(absent *sim.Member) {
	refuses := func(m *sim.Member) bool { return m != absent && m.Status.State != view.Serving }
	w.until("the others to serve", func() bool { return !slices.ContainsFunc(w.Running(), refuses) })
}

func TestPowerFailsWhileTheLogIsFull(t *testing.T) {
	skipIfShort(t, "it fills Raft's log")
	for _, names := range []string{"a", "a b c"} {
		t.Run(names, func(t *testing.T) {
			durably(t, "talk", "", 1, func(w *world) {
				w.restartWithALargeState(names)
				w.settle("")
				w.drain()
			})
		})
	}
}

func TestTheOnlyMembersDiskStallsWhileAllLogsAreFull(t *testing.T) {
	skipIfShort(t, "it fills Raft's log")
	durably(t, "talk", "", 1, func(w *world) {
		w.restartWithALargeState("a b c")
		only := w.awaitOnlyMember()
		w.Disk(only.Name()).Stall(true)
		w.awaitServiceWithout(only)
	})
}

// A snapshotWithholder gives no snapshot if its process has the name in hung.
type snapshotWithholder struct {
	name string
	hung *string
}

func (snapshotWithholder) Spec() stack.Spec { return stack.Spec{Name: "withholder", Local: true} }

func (h snapshotWithholder) Attach(p *stack.Port) error {
	stack.OnDown(p, func(s totalorder.Snapshot) {
		if *h.hung != h.name {
			stack.Down(p, s)
		}
	})
	return nil
}

func TestTheOnlyMembersApplicationSticksWhileAllLogsAreFull(t *testing.T) {
	skipIfShort(t, "it fills Raft's log")
	for _, fault := range []string{"it holds the senders back", "it gives no snapshot"} {
		t.Run(fault, func(t *testing.T) {
			durably(t, "talk", "", 1, func(w *world) {
				hung := ""
				w.extra = func(name string) []stack.Layer { return []stack.Layer{snapshotWithholder{name, &hung}} }
				w.restartWithAShortLogSize()
				only := w.awaitOnlyMember()
				if fault == "it gives no snapshot" {
					hung = only.Name()
				} else {
					w.hold(only.Name(), true)
				}
				w.hastenDisks()
				w.awaitServiceWithout(only)
			})
		})
	}
}

// A slowSnapshotter takes 90 s over each snapshot while slow is set.
type slowSnapshotter struct {
	world *world
	name  string
	slow  *bool
}

func (slowSnapshotter) Spec() stack.Spec { return stack.Spec{Name: "slow", Local: true} }

func (h slowSnapshotter) Attach(p *stack.Port) error {
	stack.OnDown(p, func(s totalorder.Snapshot) {
		if !*h.slow {
			stack.Down(p, s)
			return
		}
		m := h.world.Member(h.name)
		askedOf := m.ID
		h.world.After(90*time.Second, func() {
			if m.ID == askedOf {
				m.Wake()
				require.NoError(h.world.t, p.Post(expired, func() { stack.Down(p, s) }))
			}
		})
	})
	return nil
}

func TestFullLogsAreShortenedThoughEverySnapshotTakesOverAMinute(t *testing.T) {
	skipIfShort(t, "it fills Raft's log")
	durably(t, "talk", "", 1, func(w *world) {
		slow := false
		w.extra = func(name string) []stack.Layer { return []stack.Layer{slowSnapshotter{w, name, &slow}} }
		w.restartWithAShortLogSize()
		w.awaitOnlyMember()
		slow = true
		w.hastenDisks()
		require.True(w.t, w.Settle(15*time.Minute))
	})
}

func TestAServerOnALongLinkBecomesAMemberUnderSteadyWrites(t *testing.T) {
	durably(t, "talk", "a b c", 2, func(w *world) {
		leader, rest := w.leader()
		w.every(20*time.Millisecond, func() { w.say(leader, 1, 8) })
		w.Member(rest[0]).Crash()
		for _, name := range []string{rest[0], "d"} {
			w.Delay(leader, name, 200*time.Millisecond)
			w.Delay(name, leader, 200*time.Millisecond)
		}
		w.restart(rest[0])
		w.join("d", leader)
		require.True(w.t, w.Settle(20*time.Second))
	})
}

func TestBatchesThatTheLeaderHadNoRoomForAreSubmittedAgainAtOnce(t *testing.T) {
	durably(t, "talk", "a b c", 1, func(w *world) {
		for _, name := range words("a b c") {
			w.say(name, 20, layers.MaxPayload)
		}
		require.True(w.t, w.RunUntil(time.Second, func() bool { return w.talkers["a"].delivered == 60 }))
	})
}

func TestAMemberOnAThinLinkIsNamed(t *testing.T) {
	durably(t, "talk", "a b c", 1, func(w *world) {
		leader, rest := w.leader()
		w.Throttle(leader, rest[1], 600<<10)
		w.every(100*time.Millisecond, func() { w.say(leader, 10, 32<<10) })
		w.Run(10 * time.Second)
		assert.Equal(w.t, 1, w.Steps()[logevent.RaftSlowMember])
	})
}

func TestAServerWhoseDiskStaysSlowAfterAStallHasAnotherTry(t *testing.T) {
	durably(t, "besteffort", "a b c", 3, func(w *world) {
		leader, rest := w.leader()
		w.Disk(rest[0]).Slow(4 * time.Second) // never less than 400 ms
		w.Disk(rest[0]).Stall(true)
		w.expect(leader, add(1), 1)
		w.awaitMembers(leader, leader+" "+rest[1])
		w.Disk(rest[0]).Stall(false)
		require.True(w.t, w.Settle(5*time.Minute))
	})
}

func TestADiskThatSetsThePaceIsNamedThoughItAnswersInTime(t *testing.T) {
	skipIfShort(t, "it moves tens of MiB")
	durably(t, "talk", "", 1, func(w *world) {
		w.order = durableStack(0)
		w.StartAll("a", "b", "c")
		w.settle("")
		w.Run(time.Second)
		leader, rest := w.leader()
		w.Disk(rest[0]).Slow(200 * time.Millisecond)
		stop := w.every(20*time.Millisecond, func() { w.say(leader, 1, 512<<10) })
		w.Run(6 * time.Second)
		stop()
		assert.Positive(w.t, w.Steps()[logevent.RaftSlowDisk])
		assert.Zero(w.t, w.Steps()[logevent.RaftSlowMember])
	})
}

// foundWithDefaultLog founds a group on disk that takes its snapshots as seldom as a real one.
func (w *world) foundWithDefaultLog(names string) (leader string, rest []string) {
	w.order = durableStack(0)
	w.StartAll(words(names)...)
	w.settle("")
	w.Run(time.Second)
	return w.leader()
}

func TestAMemberOnAThinLinkSurvivesAChangeOfLeader(t *testing.T) {
	skipIfShort(t, "it moves tens of MiB")
	for highest := level.First; highest <= level.Latest; highest++ {
		t.Run(fmt.Sprint("at level ", highest), func(t *testing.T) {
			durably(t, "talk", "", 1, func(w *world) {
				for _, name := range words("a b c") {
					w.MaxLevel(name, highest)
				}
				leader, rest := w.foundWithDefaultLog("a b c")
				writer, thin := rest[0], w.Member(rest[1])
				id := thin.ID
				w.Throttle(leader, rest[1], 600<<10)
				w.Throttle(writer, rest[1], 600<<10)
				stop := w.every(100*time.Millisecond, func() { w.say(writer, 6, 32<<10) })
				w.Run(7 * time.Second) // until it is a window behind
				w.Member(leader).Leave()
				stop()
				w.Run(30 * time.Second)
				assert.Equal(w.t, id, thin.ID, "it was excluded")
				w.drain()
			})
		})
	}
}

func TestASlowDiskDelaysNobodyWhileRaftProbesIt(t *testing.T) {
	for cause, startProbe := range map[string]func(w *world, leader, slow string){
		"a change of leader": func(w *world, leader, _ string) { w.Member(leader).Leave() },
		"a reset connection": func(w *world, leader, slow string) { w.Reset(leader, slow) },
	} {
		t.Run(cause, func(t *testing.T) {
			durably(t, "atomic", "a b c d e", 3, func(w *world) {
				leader, rest := w.leader()
				w.Disk(rest[3]).Slow(3 * time.Second)
				for n := range int64(200) {
					if n == 100 {
						startProbe(w, leader, rest[3])
					}
					began := w.Now()
					w.expect(rest[0], add(1), n+1)
					require.Less(w.t, w.Now()-began, 500*time.Millisecond)
					w.Run(50 * time.Millisecond)
				}
			})
		})
	}
}

// More is written during one sync than a probe can carry.
func TestASlowDiskThatKeepsUpGoesOnDeliveringAfterAChangeOfLeader(t *testing.T) {
	skipIfShort(t, "it moves tens of MiB")
	durably(t, "talk", "", 4, func(w *world) {
		leader, rest := w.foundWithDefaultLog("a b c d e")
		writer, slow := rest[0], w.Member(rest[3])
		id := slow.ID
		w.Disk(rest[3]).Slow(2 * time.Second)
		w.every(20*time.Millisecond, func() { w.say(writer, 1, 12<<10) })
		w.Run(w.Between(10*time.Second, 12*time.Second))
		pulse := w.watchPulse(rest[3])
		w.Member(leader).Leave()
		w.Run(10 * time.Second)
		assert.Equal(w.t, id, slow.ID, "it was excluded")
		assert.Less(w.t, pulse.longest, 500*time.Millisecond)
	})
}

// The successor has restarted, so its log begins later than what the slow disk has synced.
func TestAnEarlyAnswerFromBeforeTheLeadersLogExcludesNobody(t *testing.T) {
	durably(t, "talk", "a b c d e", 3, func(w *world) {
		leader, rest := w.leader()
		slow := w.Member(rest[3])
		id := slow.ID
		w.Disk(rest[3]).Slow(4 * time.Second)
		w.every(20*time.Millisecond, func() { w.say(leader, 1, 4<<10) })
		w.Run(5 * time.Second)
		for _, name := range rest[:3] {
			w.Member(name).Crash()
			w.restart(name)
			w.settle("")
		}
		w.Member(leader).Leave()
		w.Run(10 * time.Second)
		assert.Equal(w.t, id, slow.ID, "it was excluded")
	})
}
