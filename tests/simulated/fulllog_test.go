package simulated

import (
	"flag"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

var fullLogs = flag.Bool("fulllogs", false, "run the scenarios that each write hundreds of MiB")

func withFullLogs(t *testing.T, scenario func(w *world)) {
	if !*fullLogs {
		t.Skip("needs -fulllogs")
	}
	durably(t, "talk", "", 1, scenario)
}

func (w *world) throttleToGigabit(names string) {
	eachLink(names, func(from, to string) { w.Throttle(from, to, 100<<20) })
}

func TestALeaderWithALongLogFinishesTheCopyThatItsQuorumNeeds(t *testing.T) {
	withFullLogs(t, func(w *world) {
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
	withFullLogs(t, func(w *world) {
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
	withFullLogs(t, func(w *world) {
		leader, outside := w.keepAVoterOutside(96 << 20)
		w.Delay(leader, outside, 100*time.Millisecond)
		w.Delay(outside, leader, 100*time.Millisecond)
		w.Run(36 * time.Second)
		require.NoError(w.t, w.Check())
	})
}

func TestAVoterOutsideTheViewKeepsItsLogBoundedBetweenCopies(t *testing.T) {
	withFullLogs(t, func(w *world) {
		leader, outside := w.keepAVoterOutside(1 << 20)
		w.every(5*time.Millisecond, func() { w.say(leader, 1, 512<<10) })
		most := 0
		w.every(10*time.Millisecond, func() { most = max(most, w.Disk(outside).Size()) })
		w.Run(5 * time.Second)
		assert.Less(w.t, most, 200<<20)
	})
}

func TestTwoCopiesThatHoldUpTheNextSnapshotDoNotStopTheWriters(t *testing.T) {
	withFullLogs(t, func(w *world) {
		leader, outside := w.keepAVoterOutside(64 << 20)
		w.Run(8 * time.Second)
		w.Delay(leader, outside, 100*time.Millisecond)
		w.Delay(outside, leader, 100*time.Millisecond)
		w.until("a full log", func() bool { return w.Steps()[logevent.RaftLogFull] > 0 })
		w.Throttle(leader, outside, 20<<20)
		w.Run(2 * time.Second)
		w.Throttle(leader, "d", 600<<10)
		w.join("d", leader)
		pulse := w.watchPulse(leader)
		w.Run(24 * time.Second)
		assert.Less(w.t, pulse.longest, 500*time.Millisecond)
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
	withFullLogs(t, func(w *world) {
		w.ballast = 1 << 20
		members, outside := w.overfillOutsideVoters("a b c d e")
		w.Disk(members[0]).Stall(true)
		w.Member(members[1]).Crash()
		require.True(w.t, w.RunUntil(3*time.Minute, func() bool { return w.state(outside[0]) == view.Serving }))
	})
}

func TestAMajorityWithOverfullLogsDoesNotWaitForALeaderThatGivesNoSnapshot(t *testing.T) {
	withFullLogs(t, func(w *world) {
		hung := ""
		w.ballast = 16 << 20
		w.extra = func(name string) []stack.Layer { return []stack.Layer{snapshotWithholder{name, &hung}} }
		members, outside := w.overfillOutsideVoters("a b c d e f g")
		var healthy []string
		w.WhenAny(logevent.RaftElected, func(m *sim.Member) {
			// Another is the first to catch up, is handed the lead, and proposes a configuration.
			hung = outside[slices.IndexFunc(outside, func(name string) bool { return name != m.Name() })]
			w.When(hung, logevent.RaftElected, func() { w.After(200*time.Millisecond, func() { w.join("h", hung) }) })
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
	withFullLogs(t, func(w *world) {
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

func TestASlowLeaderDoesNotResignWhileAMajorityWithOverfullLogsCopiesItsSnapshot(t *testing.T) {
	withFullLogs(t, func(w *world) {
		w.ballast = 16 << 20
		members, outside := w.overfillOutsideVoters("a b c d e")
		w.Disk(members[0]).Slow(time.Second)
		w.Member(members[1]).Crash()
		w.awaitDeliveryAt(outside[0])
		assert.Equal(w.t, members[0], w.Member(outside[0]).View.Leader().Name)
	})
}

func TestAFullLogThatTheMajorityDoesNotNeedKeepsNoSlowLeaderInOffice(t *testing.T) {
	for _, stalls := range []bool{true, false} {
		t.Run(fmt.Sprint("its disk stalls: ", stalls), func(t *testing.T) {
			withFullLogs(t, func(w *world) {
				w.ballast, w.order = 32<<20, durableStack(0)
				w.StartAll("a", "b", "c", "d", "e")
				w.settle("")
				w.Run(time.Second)
				leader, rest := w.leader()
				whole, full := rest[0], rest[1]
				behind := rest[2:]
				w.Partition([]string{whole}, []string{full})
				w.Run(15 * time.Second)
				if w.state(whole) != view.Serving {
					whole, full = full, whole
				}
				w.Member(behind[0]).Crash()
				w.Member(behind[1]).Crash()
				w.Run(time.Second)
				stop := w.every(20*time.Millisecond, func() { w.say(leader, 1, 512<<10) })
				w.until("a full log", func() bool { return w.Steps()[logevent.RaftLogFull] > 0 })
				stop()
				w.Disk(full).Stall(stalls)
				w.Disk(leader).Slow(4 * time.Second)
				w.restart(behind[0])
				w.restart(behind[1])
				w.Run(500 * time.Millisecond)
				w.Partition([]string{leader}, []string{whole})
				w.awaitDeliveryAt(behind[0])
			})
		})
	}
}
