package simulated

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/timeouts"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// eachLink calls fn for each direction between two of the names.
func eachLink(names string, fn func(from, to string)) {
	for _, from := range words(names) {
		for _, to := range words(names) {
			if from != to {
				fn(from, to)
			}
		}
	}
}

// A pulse watches for the longest time in which a talker delivers nothing.
type pulse struct {
	seen          int
	last, longest time.Duration
}

func (w *world) watchPulse(name string) *pulse {
	p := &pulse{last: w.Now()}
	w.every(10*time.Millisecond, func() {
		if n := w.talkers[name].delivered; n != p.seen {
			p.seen, p.last = n, w.Now()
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
					assert.Equal(w.t, 1, w.Steps()["raft: a member's disk is slow"])
				})
			})
		}
	}
}

func TestADiskThatCannotTakeTheLoadIsExcludedOnceUntilItIsQuick(t *testing.T) {
	for _, who := range words("leader follower") {
		t.Run(who, func(t *testing.T) {
			durably(t, "talk", "", 1, func(w *world) {
				w.order = durableStack(0)
				w.StartAll("a", "b", "c")
				w.settle("")
				w.Run(time.Second)
				leader, rest := w.leader()
				slow, writer := map[string]string{"leader": leader, "follower": rest[0]}[who], rest[1]
				w.Disk(slow).Slow(2 * time.Second)
				stop := w.every(20*time.Millisecond, func() { w.say(writer, 1, 100<<10) })
				w.Run(15 * time.Second)
				stable, before := w.Member(writer).View, w.talkers[writer].delivered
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
	durably(t, "talk", "", 1, func(w *world) {
		w.ballast, w.order = 16<<20, durableStack(0)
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
	scenario(t, "talk", 1, func(w *world) {
		w.ballast = 64 << 20
		w.found("a b c")
		w.Throttle("a", "d", 520<<10)
		stop := w.every(100*time.Millisecond, func() { w.say("b", 4, 32<<10) })
		pulse := w.watchPulse("b")
		w.join("d", "a")
		require.True(w.t, w.RunUntil(10*time.Minute, func() bool { return w.Steps()["statetransfer: restored"] > 0 }))
		assert.Less(w.t, pulse.longest, 2*time.Second)
		w.settle("")
		stop()
		assert.Equal(w.t, 1, w.talkers["d"].restores)
	})
}

// The load is five times what the links carry.
func TestRaftFillsThinLinksAndExcludesNobody(t *testing.T) {
	const rate, seconds = 600 << 10, 20
	for _, c := range []struct {
		writers, size int
		allLinks      bool
	}{{1, 32 << 10, false}, {1, layers.MaxPayload, false}, {1, 32 << 10, true}, {3, 32 << 10, true}, {3, layers.MaxPayload, true}} {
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
		w.When("a", "vsync: installed", func() {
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
		w.until("a to have moved", func() bool { return w.Steps()["vsync: installed"] > 0 })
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
	w.until("a full log", func() bool { return w.Steps()["raft: the log is full, and waits for a snapshot"] > 0 })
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
		assert.Equal(w.t, 1, w.Steps()["raft: a member's link or application is slow, and the writers wait for it"])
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

func (w *world) throttleToGigabit(names string) {
	eachLink(names, func(from, to string) { w.Throttle(from, to, 100<<20) })
}

func TestALeaderWithALongLogFinishesTheCopyThatItsQuorumNeeds(t *testing.T) {
	durably(t, "talk", "", 1, func(w *world) {
		eating := false
		w.ballast = 32 << 20
		w.order = func(m *sim.Member, above ...stack.Layer) []stack.Layer {
			return slices.Insert(durableStack(0)(m, above...), 2, stack.Layer(chunkEater{&eating}))
		}
		w.StartAll("a", "b", "c")
		w.settle("")
		w.Run(time.Second)
		leader, rest := w.leader()
		w.Member(rest[1]).Crash()
		w.Run(time.Second)
		w.flood(leader, 20)
		w.Run(2 * time.Second)
		eating = true
		w.flood(leader, 132)
		w.crashAll()
		eating = false
		w.throttleToGigabit("a b c")
		w.restart(rest[0])
		w.restart(rest[1])
		require.True(w.t, w.Settle(3*time.Minute))
	})
}

func TestAJoinerIsNotGivenUpWhereThatWouldNotShortenTheLog(t *testing.T) {
	durably(t, "talk", "", 1, func(w *world) {
		w.ballast, w.order = 32<<20, durableStack(0)
		holds := map[string]*bool{"a": new(bool), "b": new(bool), "c": new(bool), "d": new(bool)}
		w.extra = func(name string) []stack.Layer { return []stack.Layer{holder{holds[name]}} }
		w.StartAll("a", "b", "c")
		w.settle("")
		w.Run(time.Second)
		leader, rest := w.leader()
		*holds[leader] = true // so it leads from outside the view, and takes no snapshot
		w.hold(leader, true)
		w.Run(15 * time.Second)
		w.flood(rest[0], 135)
		w.Run(2 * time.Second)
		w.throttleToGigabit("a b c d")
		d := w.join("d", rest[0])
		w.until("d to join", func() bool {
			require.NotContains(w.t, d.Status.Reason, "the group writes faster")
			return d.View.IsMember(d.ID)
		})
	})
}

func TestADiskThatSetsThePaceIsNamedThoughItAnswersInTime(t *testing.T) {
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
		assert.Positive(w.t, w.Steps()["raft: a member's disk is slow"])
		assert.Zero(w.t, w.Steps()["raft: a member's link or application is slow, and the writers wait for it"])
	})
}

func TestTheLeadIsHandedToAServerWithAQuickDisk(t *testing.T) {
	durably(t, "atomic", "a b c d e", 3, func(w *world) {
		leader, rest := w.leader()
		w.Disk(rest[0]).Slow(3 * time.Second)
		w.expect(leader, add(1), 1)
		w.Run(10 * time.Second)
		w.When(leader, "raft: handing over the lead", func() {
			call := w.begin(rest[2], add(1))
			w.After(500*time.Millisecond, func() { assert.True(w.t, finished(call)) })
		})
		require.NoError(w.t, w.Member(rest[1]).Forget(leader))
		w.refused = append(w.refused, w.Member(leader))
		w.Run(10 * time.Second)
	})
}

func TestTheLeadIsNotHandedToAQuickDiskThatIsFarBehind(t *testing.T) {
	durably(t, "talk", "", 1, func(w *world) {
		w.ballast, w.order = 48<<20, durableStack(0)
		w.StartAll("a", "b", "c", "d", "e")
		w.settle("")
		w.Run(time.Second)
		leader, rest := w.leader()
		members, far := rest[:3:3], rest[3]
		w.Member(far).Crash()
		w.Run(time.Second)
		w.flood(leader, 30)
		w.Run(3 * time.Second)
		w.every(100*time.Millisecond, func() { w.say(members[0], 1, 8) })
		for _, name := range append(members, leader) {
			w.Throttle(name, far, 600<<10)
		}
		w.restart(far)
		w.Run(2 * time.Second)
		for _, stalled := range []bool{true, false} {
			for _, name := range members {
				w.Disk(name).Stall(stalled)
			}
			w.Run(1500 * time.Millisecond)
		}
		pulse := w.watchPulse(members[0])
		w.Disk(leader).Stall(true)
		w.Run(30 * time.Second)
		assert.Less(w.t, pulse.longest, time.Second)
	})
}

// keepAVoterOutside starts three servers under load, of which a broken link keeps one out of the view.
func (w *world) keepAVoterOutside(state int) (leader, outside string) {
	w.ballast, w.order = state, durableStack(0)
	w.StartAll("a", "b", "c")
	w.settle("")
	w.Run(time.Second)
	leader, rest := w.leader()
	w.Partition(rest[:1], rest[1:])
	w.Run(15 * time.Second)
	w.every(32*time.Millisecond, func() { w.say(leader, 1, 512<<10) })
	if w.state(rest[0]) == view.Serving {
		return leader, rest[1]
	}
	return leader, rest[0]
}

func TestAVoterOutsideTheViewKeepsItsLogBoundedDuringALongCopy(t *testing.T) {
	durably(t, "talk", "", 1, func(w *world) {
		leader, outside := w.keepAVoterOutside(96 << 20)
		w.Delay(leader, outside, 100*time.Millisecond)
		w.Delay(outside, leader, 100*time.Millisecond)
		w.Run(36 * time.Second)
		require.NoError(w.t, w.Check())
	})
}

func TestTwoCopiesThatHoldUpTheNextSnapshotDoNotStopTheWriters(t *testing.T) {
	durably(t, "talk", "", 1, func(w *world) {
		leader, outside := w.keepAVoterOutside(64 << 20)
		w.Run(8 * time.Second)
		w.Delay(leader, outside, 100*time.Millisecond)
		w.Delay(outside, leader, 100*time.Millisecond)
		w.until("a full log", func() bool { return w.Steps()["raft: the log is full, and waits for a snapshot"] > 0 })
		w.Throttle(leader, outside, 20<<20)
		w.Run(2 * time.Second)
		w.Throttle(leader, "d", 600<<10)
		w.join("d", leader)
		pulse := w.watchPulse(leader)
		w.Run(24 * time.Second)
		assert.Less(w.t, pulse.longest, 500*time.Millisecond)
	})
}

func TestAVoterOutsideTheViewKeepsItsLogBoundedBetweenCopies(t *testing.T) {
	durably(t, "talk", "", 1, func(w *world) {
		leader, outside := w.keepAVoterOutside(1 << 20)
		w.every(5*time.Millisecond, func() { w.say(leader, 1, 512<<10) })
		most := 0
		w.every(10*time.Millisecond, func() { most = max(most, w.Disk(outside).Size()) })
		w.Run(5 * time.Second)
		assert.Less(w.t, most, 200<<20)
	})
}

func TestALeaderWhoseDiskStallsResignsThoughItsSuccessorNeedsItsSnapshot(t *testing.T) {
	durably(t, "talk", "a b c", 3, func(w *world) {
		leader, rest := w.leader()
		whole, behind := rest[0], rest[1]
		w.Member(behind).Crash()
		for range 40 {
			w.say(leader, 1, 4<<10)
			w.Run(50 * time.Millisecond)
		}
		w.Run(time.Second)
		w.Disk(leader).Stall(true)
		w.restart(behind)
		w.Run(500 * time.Millisecond)
		w.Partition([]string{leader}, []string{whole})
		w.until("the other two to serve", func() bool { return w.state(whole) == view.Serving && w.state(behind) == view.Serving })
	})
}

// overfillOutsideVoters keeps all but two servers out of the view, and writes until their logs have stopped
// growing. It returns the two members, the leader first, and the rest.
func (w *world) overfillOutsideVoters(names string) (members, outside []string) {
	w.order = durableStack(0)
	w.StartAll(words(names)...)
	w.settle("")
	w.Run(time.Second)
	leader, rest := w.leader()
	outside = rest[1:]
	for _, name := range outside {
		w.Partition(rest[:1], []string{name})
		w.Run(15 * time.Second)
	}
	stop := w.every(4*time.Millisecond, func() { w.say(leader, 1, 512<<10) })
	w.until("an overfull log", func() bool { return w.Disk(outside[0]).Size() > 191<<20+2*w.ballast })
	w.Run(80 * time.Millisecond)
	stop()
	return []string{leader, rest[0]}, outside
}

func TestAMajorityWithOverfullLogsDoesNotWaitForAMemberThatCannotHelp(t *testing.T) {
	durably(t, "talk", "", 1, func(w *world) {
		w.ballast = 1 << 20
		members, outside := w.overfillOutsideVoters("a b c d e")
		w.Disk(members[0]).Stall(true)
		w.Member(members[1]).Crash()
		require.True(w.t, w.RunUntil(3*time.Minute, func() bool { return w.state(outside[0]) == view.Serving }))
	})
}

func TestAMajorityWithOverfullLogsDoesNotWaitForALeaderThatGivesNoSnapshot(t *testing.T) {
	durably(t, "talk", "", 1, func(w *world) {
		hung := ""
		w.ballast = 16 << 20
		w.extra = func(name string) []stack.Layer { return []stack.Layer{snapshotWithholder{name, &hung}} }
		members, outside := w.overfillOutsideVoters("a b c d e f g")
		var healthy []string
		w.WhenAny("raft: elected", func(m *sim.Member) {
			// Another is the first to catch up, is handed the lead, and proposes a roster.
			hung = outside[slices.IndexFunc(outside, func(name string) bool { return name != m.Name() })]
			w.When(hung, "raft: elected", func() { w.After(200*time.Millisecond, func() { w.join("h", hung) }) })
			healthy = slices.DeleteFunc(slices.Clone(outside), func(name string) bool { return name == hung })
			for _, name := range healthy {
				w.Disk(name).Slow(100 * time.Millisecond)
			}
		})
		w.Member(members[0]).Crash()
		w.Member(members[1]).Crash()
		w.Run(10 * time.Second)
		require.True(w.t, w.RunUntil(5*time.Minute, func() bool { return w.state(healthy[0]) == view.Serving }))
	})
}

func TestAVoterThatIsAdmittedBeyondItsOverfullLogTakesTheAppendsThatSaySo(t *testing.T) {
	durably(t, "talk", "", 1, func(w *world) {
		w.ballast, w.order = 1<<20, durableStack(0)
		w.StartAll("a", "b", "c")
		w.settle("")
		w.Run(time.Second)
		leader, rest := w.leader()
		w.Partition(rest[:1], rest[1:])
		w.Run(15 * time.Second)
		member, outside := rest[0], rest[1]
		if w.state(member) != view.Serving {
			member, outside = outside, member
		}
		w.flood(leader, 115)
		w.Run(2 * time.Second)
		w.Throttle(leader, outside, 8<<20)
		w.flood(leader, 86)
		w.mend(member, outside)
		w.until("its admission", func() bool { return len(w.Member(leader).View.Joiners) == 1 })
		w.Run(300 * time.Millisecond)
		w.Member(member).Crash()
		w.Throttle(leader, outside, 100<<20)
		require.True(w.t, w.RunUntil(5*time.Minute, func() bool { return w.state(outside) == view.Serving }))
	})
}

// awaitDeliveryAt requires that a message of one of the servers is delivered there within a minute.
func (w *world) awaitDeliveryAt(name string) {
	require.True(w.t, w.RunUntil(time.Minute, func() bool { return w.state(name) == view.Serving }))
	before := w.talkers[name].delivered
	w.say(name, 1, 8)
	require.True(w.t, w.RunUntil(time.Minute, func() bool { return w.talkers[name].delivered > before }))
}

// lagBehindASlowLeader has a server restart that needs 32 MiB of snapshot from a leader whose disk takes 4 s.
func (w *world) lagBehindASlowLeader(suspectAfter time.Duration) (leader, whole, behind string) {
	w.ballast, w.order = 32<<20, durableStack(0)
	w.StartAll("a", "b", "c")
	w.settle("")
	w.Run(time.Second)
	leader, rest := w.leader()
	w.Member(rest[1]).Crash()
	w.Run(time.Second)
	w.flood(leader, 20)
	w.Run(2 * time.Second)
	w.Disk(leader).Slow(4 * time.Second)
	w.SuspectAfter(rest[1], suspectAfter)
	w.restart(rest[1])
	w.Run(500 * time.Millisecond)
	return leader, rest[0], rest[1]
}

func TestASlowLeaderResignsIfTheOthersCanGoOnWithoutItsSnapshot(t *testing.T) {
	const short = 250 * time.Millisecond
	for _, silence := range []struct{ others, behind time.Duration }{{timeouts.Default, timeouts.Default}, {short, short}, {short, 2 * time.Second}} {
		t.Run(fmt.Sprint(silence), func(t *testing.T) {
			durably(t, "talk", "", 2, func(w *world) {
				for _, name := range words("a b c") {
					w.SuspectAfter(name, silence.others)
				}
				leader, whole, behind := w.lagBehindASlowLeader(silence.behind)
				w.Partition([]string{leader}, []string{whole})
				w.awaitDeliveryAt(behind)
			})
		})
	}
}

func TestALeaderThatHasResignedStandsAgainOnceItsDiskRecovers(t *testing.T) {
	durably(t, "talk", "", 2, func(w *world) {
		leader, whole, behind := w.lagBehindASlowLeader(timeouts.Default)
		w.Member(whole).Crash()
		w.Disk(leader).Stall(true)
		w.Run(8 * time.Second)
		w.Disk(leader).Slow(time.Millisecond)
		w.Disk(leader).Stall(false)
		require.True(w.t, w.RunUntil(7*time.Second, func() bool { return w.state(behind) == view.Serving }))
	})
}

func TestACopyFromASlowDiskThatNobodyElseHasIsNotStartedAgain(t *testing.T) {
	durably(t, "talk", "", 2, func(w *world) {
		_, whole, behind := w.lagBehindASlowLeader(timeouts.Default)
		w.Member(whole).Crash()
		require.True(w.t, w.RunUntil(10*time.Minute, func() bool { return w.state(behind) == view.Serving }))
	})
}

func TestASlowLeaderDoesNotResignWhileAMajorityWithOverfullLogsCopiesItsSnapshot(t *testing.T) {
	durably(t, "talk", "", 1, func(w *world) {
		w.ballast = 16 << 20
		members, outside := w.overfillOutsideVoters("a b c d e")
		w.Disk(members[0]).Slow(time.Second)
		w.Member(members[1]).Crash()
		w.awaitDeliveryAt(outside[0])
		assert.Equal(w.t, members[0], w.Member(outside[0]).View.Leader().Name)
	})
}
