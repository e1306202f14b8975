package simulated

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/internal/timeouts"
	"github.com/pilha-go/pilha/view"
)

func TestTheLeadIsHandedToAServerWithAQuickDisk(t *testing.T) {
	durably(t, "atomic", "a b c d e", 3, func(w *world) {
		leader, rest := w.leader()
		w.Disk(rest[0]).Slow(3 * time.Second)
		w.expect(leader, add(1), 1)
		w.Run(10 * time.Second)
		w.When(leader, logevent.RaftHandingOver, func() {
			call := w.begin(rest[2], add(1))
			w.After(500*time.Millisecond, func() { assert.True(w.t, finished(call)) })
		})
		require.NoError(w.t, w.Member(rest[1]).Forget(leader))
		w.refused = append(w.refused, w.Member(leader))
		w.Run(10 * time.Second)
	})
}

func TestTheLeadIsNotHandedToAQuickDiskThatIsFarBehind(t *testing.T) {
	skipIfShort(t, "it copies a large snapshot")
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
		w.until("the other two to serve", func() bool {
			return w.state(whole) == view.Serving && w.state(behind) == view.Serving
		})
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
	skipIfShort(t, "it copies a large snapshot")
	const short = 250 * time.Millisecond
	silences := []struct{ others, behind time.Duration }{
		{timeouts.Default, timeouts.Default},
		{short, short},
		{short, 2 * time.Second},
	}
	for _, silence := range silences {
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

func TestASlowLeaderDoesNotSetThePaceWhileItsQuorumCopiesItsSnapshot(t *testing.T) {
	for _, atFirst := range []time.Duration{time.Millisecond, 600 * time.Millisecond} {
		t.Run(fmt.Sprint("for a second, the successor's disk takes ", atFirst), func(t *testing.T) {
			durably(t, "talk", "", 2, func(w *world) {
				_, whole, _ := w.lagBehindASlowLeader(timeouts.Default)
				w.every(50*time.Millisecond, func() { w.say(whole, 1, 8) })
				w.Disk(whole).Slow(atFirst)
				w.Run(time.Second)
				w.Disk(whole).Slow(time.Millisecond)
				w.Run(19 * time.Second)
				pulse := w.watchPulse(whole)
				w.Run(30 * time.Second)
				assert.Less(w.t, pulse.longest, 400*time.Millisecond)
			})
		})
	}
}

func TestTwoSlowDisksDoNotPassTheLeadToAndFroDuringACopy(t *testing.T) {
	skipIfShort(t, "it copies a large snapshot")
	durably(t, "talk", "", 3, func(w *world) {
		leader, whole, behind := w.lagBehindASlowLeader(timeouts.Default)
		w.Disk(leader).Slow(time.Second)
		w.Disk(whole).Slow(time.Second)
		w.every(50*time.Millisecond, func() { w.say(whole, 1, 8) })
		w.until("the copy to end", func() bool { return w.state(behind) == view.Serving })
		assert.LessOrEqual(w.t, w.Steps()[logevent.RaftElected], 2)
	})
}
