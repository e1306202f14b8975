package process

import (
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/logevent"
)

// A member that is excluded again and again waits ever longer before it rejoins. That wait
// must not leave the group to FORCE when the leader then crashes.
func TestRepeatedPausesAndThenACrashNeedNoForce(t *testing.T) {
	if !*useNetns {
		t.Skip("needs -netns, as it is long")
	}
	t.Parallel()
	t.Run("with expect", func(t *testing.T) {
		t.Parallel()
		inMemoryAndOnDisk(t, func(t *testing.T, durable bool) {
			t.Parallel()
			c := newCluster(t)
			c.durable = durable
			c.bootstrap(3)
			pauseOftenThenCrash(t, c, 0)
		})
	})
	// Without --expect, the leader alone is a quorum of a view of two. So the group
	// survives its crash only once the paused member is back in the view.
	t.Run("without expect", func(t *testing.T) {
		t.Parallel()
		c := newCluster(t)
		c.founderAndJoiners(3)
		pauseOftenThenCrash(t, c, 3*time.Second)
	})
}

// pauseOftenThenCrash pauses a follower six times, and kills the leader a while after the last.
func pauseOftenThenCrash(t *testing.T, c *cluster, crashAfter time.Duration) {
	const pauses = 6
	leader, followers := c.roles()
	paused := followers[1]
	group := leader.status()["group"]
	l := c.startLoad(followers[:1], 1, lightly(increments(10)))
	l.progress(100)

	for range pauses - 1 {
		paused.pause(2 * time.Second)
		resumed := time.Now()
		c.settle(c.servers...)
		t.Logf("back in view %d after %v", paused.viewNumber(), time.Since(resumed).Round(time.Millisecond))
	}
	paused.pause(2 * time.Second)
	time.Sleep(crashAfter)
	leader.kill()
	killed := time.Now()

	c.settle(followers...)
	t.Logf("the other two serve %v after the crash", time.Since(killed).Round(time.Millisecond))
	l.progress(100)
	l.checkCount(followers...)
	assert.Equal(t, group, paused.status()["group"])
}

func TestAPausedMemberFetchesOnlyWhatItMissed(t *testing.T) {
	t.Parallel()
	for _, role := range []string{"follower", "leader"} {
		t.Run(role, func(t *testing.T) {
			t.Parallel()
			const registers = 4 << 20 // 32 MiB
			c := newCluster(t, "--registers", strconv.Itoa(registers), "--verbose")
			c.bootstrap(3)
			leader, followers := c.roles()
			paused := followers[1]
			if role == "leader" {
				paused = leader
			}
			leader.fill(registers)
			l := c.startLoad(c.servers, 1, lightly(increments(100)))
			l.progress(1000)
			copies := paused.timesLogged(event(logevent.TransferAsking))

			paused.freeze()
			pauseEnds := time.Now().Add(3 * time.Second)
			c.settle(c.without(paused)...)
			l.progress(1000)
			time.Sleep(time.Until(pauseEnds))
			paused.signal(syscall.SIGCONT)
			resumed := time.Now()
			c.settle(c.servers...)
			t.Logf("back in the view after %v", time.Since(resumed).Round(time.Millisecond))

			l.progress(1000)
			l.checkCount(c.servers...)
			copiesAfter := paused.timesLogged(event(logevent.TransferAsking))
			require.Equal(t, copies, copiesAfter, "it has copied the whole state")
			paused.awaitLog(event(logevent.SequencerTailFetched))
		})
	}
}
