//go:build unix

package process

import (
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestWritesReachEveryReplicaAndConcurrentWritersLeaveThemIdentical(t *testing.T) {
	t.Parallel()
	inEachModeAndStorage(t, func(t *testing.T, c *cluster) {
		c.founderAndJoiners(3)
		empty := c.servers[0].status()["digest"]
		require.Equal(t, "OK", c.servers[1].ask("ESCREVER 3 42"))
		for _, s := range c.servers {
			await(t, "the write", func() bool { return s.ask("LER 3") == "42" })
		}

		const writes = 5000
		var writers sync.WaitGroup
		for i, s := range c.servers {
			conn := s.client()
			writers.Go(func() {
				var lines strings.Builder
				for n := range writes {
					fmt.Fprintf(&lines, "ESCREVER %d %d\n", n%10, i*writes+n)
				}
				assert.NoError(t, conn.send(lines.String()))
				for range writes {
					if reply, _ := conn.reply(); !assert.Equal(t, "OK", reply) {
						return
					}
				}
			})
		}
		writers.Wait()
		c.converge(c.servers...)
		status := c.servers[2].status()
		assert.Equal(t, strconv.Itoa(1+3*writes), status["applied"])
		assert.NotEqual(t, empty, status["digest"])
	})
}

// fill writes to every page of a large array.
func (s *server) fill(registers int) {
	var lines strings.Builder
	for i := 1; i < registers; i += 4096 {
		fmt.Fprintf(&lines, "ESCREVER %d %d\n", i, i)
	}
	conn := s.client()
	require.NoError(s.t, conn.send(lines.String()))
	for i := 1; i < registers; i += 4096 {
		reply, _ := conn.reply()
		require.Equal(s.t, "OK", reply)
	}
}

func TestALateJoinerGetsTheStateWhileWritesContinue(t *testing.T) {
	t.Parallel()
	inEachModeAndStorage(t, func(t *testing.T, c *cluster) {
		const registers = 4 << 20
		a := c.add("--registers", strconv.Itoa(registers)).start()
		b := c.add("--join", a.bind).start()
		c.settle(a, b)
		a.fill(registers)
		l := c.startLoad(c.servers, 1, increments(100))
		l.progress(1000)

		late := c.add("--join", b.bind, "--verbose").start()
		assert.Equal(t, "4097", late.ask("LER 4097"), "it answers only once it has the state")
		l.progress(1000)
		l.checkCount(a, b, late)
		assert.Zero(t, l.unknown.Load())
		assert.Equal(t, strconv.Itoa(registers), late.status()["registers"])
		transferBegins := "asking for the state"
		if c.durable {
			transferBegins = "copying a snapshot"
		}
		assert.Equal(t, 1, strings.Count(late.stderr.String(), transferBegins))
	})
}

// The first to die is the founder, which is the sequencer and was given no --join.
func TestAnyOneIsKilledAndRejoinsWithItsOriginalCommand(t *testing.T) {
	t.Parallel()
	inEachModeAndStorage(t, func(t *testing.T, c *cluster) {
		c.founderAndJoiners(3)
		group := c.servers[0].status()["group"]
		l := c.startLoad(c.servers, 2, increments(20))
		for _, place := range []int{1, 1, 1, 3, 2} { // in the view: three sequencers, then the others
			l.progress(500)
			victim := c.named(strings.Fields(c.servers[0].ask("VIEW"))[1+place])
			victim.kill()
			c.settle(c.without(victim)...)
			l.progress(500)
			victim.start()
			c.settle(c.servers...)
		}
		l.checkCount(c.servers...)
		assert.Equal(t, group, c.servers[0].status()["group"])
	})
}

func TestAJoinerThatDiffersIsRefusedSaysWhyAndExits3(t *testing.T) {
	t.Parallel()
	inEachModeAndStorage(t, func(t *testing.T, c *cluster) {
		c.founderAndJoiners(3)
		a := c.servers[0]
		before := a.status()
		other := map[string]string{"atomic": "besteffort", "besteffort": "atomic"}[before["mode"]]
		for reason, flags := range map[string][]string{
			fmt.Sprintf("mode is %q here but %q in the group", other, before["mode"]): {"--mode", other},
			`registers is "16" here but "1024" in the group`:                          {"--registers", "16"},
			"the name b is taken by the member at " + c.servers[1].bind:               {"--name", "b"},
			`not "elsewhere"`: {"--group", "elsewhere"},
		} {
			joiner := c.add(append(flags, "--join", a.bind)...).start()
			assert.Equal(t, 3, joiner.wait())
			assert.Contains(t, joiner.stderr.String(), reason)
			assert.Empty(t, joiner.stdout.String())
		}
		assert.Equal(t, before, a.status())
	})
}

func TestAtomicHistoriesAreLinearizableAcrossACrashOfTheSequencer(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.bootstrap(3)
	l := c.startLoad(c.servers, 2, recordedOp)
	l.progress(1500)
	leader := c.named(c.servers[0].status()["leader"])
	leader.kill()
	l.progress(1500)
	leader.start()
	c.settle(c.servers...)
	l.progress(1500)
	l.checkHistory(c.servers...)
}

func TestFiveServersStartAtOnceWithTheSameCommand(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.bootstrap(5)
	assert.Equal(t, "view 1: a b c d e", c.servers[4].ask("VIEW"))
}

func TestASeedIsDownAtFirst(t *testing.T) {
	t.Parallel()
	c := newCluster(t, "--timeout", "300ms")
	seed := c.add()
	_, port, _ := net.SplitHostPort(seed.bind)
	joiner := c.add("--join", "localhost:"+port).start()
	why := "seed " + seed.bind + " is unreachable: connection refused"
	joiner.awaitLog(why)
	assert.Equal(t, "joining", joiner.status()["state"])
	assert.Regexp(t, "^ERR unavailable: .*the timeout of 300ms has passed.*"+why, joiner.ask("ESCREVER 0 1"))

	// Requests that arrive together share one deadline, or these would take minutes.
	conn := joiner.client()
	replies := conn.talk(t, strings.Repeat("ADD 0 1\nVIEW\n", 300)+"QUIT\n")
	assert.Equal(t, 600, strings.Count(replies, "ERR unavailable"))

	seed.start()
	c.converge(seed, joiner)
	assert.Equal(t, "0", seed.status()["applied"])
}

func TestSignalsLeaveCleanlySoThatEvenTheLastMemberServes(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.founderAndJoiners(3)
	l := c.startLoad(c.servers, 1, increments(20))
	left := c.servers
	for _, sig := range []syscall.Signal{syscall.SIGTERM, syscall.SIGINT} {
		l.progress(200)
		// Had the leader of two crashed, the other would be a minority.
		leader := c.named(left[0].status()["leader"])
		leader.signal(sig)
		require.Equal(t, 0, leader.wait())
		left = (&cluster{servers: left}).without(leader)
		c.settle(left...)
	}
	l.progress(200)
	l.checkCount(left...)
}

func TestAMinorityRefusesUntilItIsForced(t *testing.T) {
	t.Parallel()
	inEachModeAndStorage(t, func(t *testing.T, c *cluster) {
		c.bootstrap(3)
		a := c.servers[0]
		b := c.servers[1]
		last := c.servers[2]
		require.Equal(t, "OK", last.ask("ESCREVER 1 5"))
		assert.Regexp(t, "^ERR unavailable: .*nothing to force", last.ask("FORCE YES"))
		before := last.status()
		a.signal(syscall.SIGSTOP) // so that the two are lost at one stroke
		b.kill()
		a.kill()
		last.awaitState("minority")
		assert.Regexp(t, "^ERR unavailable: no majority", last.ask("ESCREVER 1 6"))
		replyByMode := map[string]string{"atomic": "^ERR unavailable", "besteffort": "^5$"}
		assert.Regexp(t, replyByMode[before["mode"]], last.ask("LER 1"))

		for _, s := range []*server{a, b} {
			require.NoError(t, os.RemoveAll(s.dir)) // if it has one
		}
		a.start().awaitLog("lost its majority")
		assert.Regexp(t, "^ERR syntax: .*lost.*FORCE YES$", last.ask("FORCE"))
		require.Equal(t, "OK", last.ask("force yes"))
		assert.Equal(t, "6", last.ask("ADD 1 1"))
		b.start()
		c.converge(c.servers...)
		assert.Equal(t, "6", a.ask("LER 1"))
		assert.NotEqual(t, before["group"], a.status()["group"])
	})
}

func TestAPausedMemberIsExcludedAndAnswersNoReadFromThePast(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.bootstrap(3)
	a, b := c.servers[0], c.servers[1]
	require.Equal(t, "OK", a.ask("ESCREVER 1 1"))
	conn := a.client()
	a.signal(syscall.SIGSTOP)
	c.settle(c.without(a)...)
	require.Equal(t, "OK", b.ask("ESCREVER 1 2"))
	require.NoError(t, conn.send("LER 1\n"))
	a.signal(syscall.SIGCONT)
	reply, err := conn.reply()
	require.NoError(t, err)
	assert.Regexp(t, "^(2|ERR unavailable.*)$", reply)
	c.converge(c.servers...)
	assert.Equal(t, "2", a.ask("LER 1"))
}

func TestAnotherGroupTakesOverADepartedMembersAddress(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.founderAndJoiners(3)
	a := c.servers[0]
	require.Equal(t, "OK", a.ask("ESCREVER 1 1"))
	a.kill()
	c.settle(c.without(a)...)
	before := c.servers[1].status()

	stranger := newCluster(t).add("--bind", a.bind, "--verbose").start()
	stranger.awaitLog("its group is named") // the survivors have dialled it
	assert.Equal(t, "0", stranger.ask("LER 1"))
	assert.Equal(t, "view 1: a", stranger.ask("VIEW"))
	assert.Equal(t, before, c.servers[1].status())
}

func TestAdvertiseNamesTheAddressThatOthersDial(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	a := c.add("--advertise", "localhost").start()
	b := c.add("--join", a.bind).start()
	c.settle(a, b)
	assert.Equal(t, a.bind, a.status()["address"])

	elsewhere := freeAddr()
	lone := newCluster(t).add("--advertise", elsewhere).start()
	lone.awaitState("serving")
	assert.Equal(t, elsewhere, lone.status()["address"])
}
