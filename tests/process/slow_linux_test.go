package process

import (
	"crypto/rand"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/logevent"
)

// slowDisk delays every sync of a server until the returned process is killed.
// That process writes a line with the word DELAYED for each sync.
func (s *server) slowDisk(delay time.Duration) *proc {
	s.t.Helper()
	inject := fmt.Sprint("inject=fsync,fdatasync:delay_exit=", delay.Microseconds())
	strace := launch(s.t, nil, "strace", "-f", "-p", strconv.Itoa(s.cmd.Process.Pid),
		"-e", "signal=none", "-e", "trace=fsync,fdatasync", "-e", inject)
	strace.awaitLog("attached")
	return strace
}

// eachSlowDisk runs a test on three durable servers, for each delay of a follower's syncs.
func eachSlowDisk(t *testing.T, test func(t *testing.T, c *cluster, delay time.Duration)) {
	if !*useNetns {
		t.Skip("needs -netns, as it uses strace")
	}
	for _, delay := range []time.Duration{1500 * time.Millisecond, 250 * time.Millisecond} {
		t.Run(delay.String(), func(t *testing.T) {
			c := newDurableCluster(t)
			c.bootstrap(3)
			test(t, c, delay)
		})
	}
}

func assertSlowDiskIsNamed(t *testing.T, leader, slow *server) {
	t.Helper()
	warning := regexp.MustCompile(`WARN.* member=` + slow.name + `\b.*` + event(logevent.RaftSlowDisk))
	assert.True(t, warning.MatchString(leader.stderr.String()), "the leader has not logged %s", warning)
}

func TestASlowDiskHoldsNobodyBackUnderLightLoad(t *testing.T) {
	t.Parallel()
	eachSlowDisk(t, func(t *testing.T, c *cluster, delay time.Duration) {
		leader, followers := c.roles()
		slow := followers[1]
		view := leader.viewNumber()

		strace := slow.slowDisk(delay)
		writer := c.startProbe(followers[0], "ADD 0 1")
		time.Sleep(12 * time.Second)
		writer.finish()
		syncs := strace.timesLogged("DELAYED")
		t.Logf("writes: %v; %d slow syncs; %d view changes", writer, syncs, leader.viewNumber()-view)

		require.Positive(t, syncs)
		// The writes are made one at a time, so each would need a sync of its own if it waited for one.
		assert.Greater(t, writer.acked.Load(), int64(syncs), "the writes wait for the slow disk")
		assert.Empty(t, writer.failures)
		assertSlowDiskIsNamed(t, leader, slow)

		strace.kill()
		writer.checkCount(c.servers...)
		assert.Equal(t, view, leader.viewNumber(), "the view has changed")
	})
}

func TestASlowDiskCostsOneExclusionAtMostUnderHeavyLoad(t *testing.T) {
	eachSlowDisk(t, func(t *testing.T, c *cluster, delay time.Duration) {
		const period = 20 * time.Second
		leader, followers := c.roles()
		slow := followers[1]
		view := leader.viewNumber()

		strace := slow.slowDisk(delay)
		l := c.startLoad(c.without(slow), 4, increments(4000))
		writer := c.startProbe(followers[0], "ADD 1 1")
		time.Sleep(period)
		viewChanges := leader.viewNumber() - view
		rate := float64(l.acked.Load()) / period.Seconds()
		writer.finish()
		t.Logf("%.0f writes a second; single writes: %v; %d view changes", rate, writer, viewChanges)

		require.Positive(t, strace.timesLogged("DELAYED"))
		assert.LessOrEqual(t, viewChanges, 1)
		assert.Empty(t, writer.failures)
		assertSlowDiskIsNamed(t, leader, slow)

		strace.kill()
		recovered := time.Now()
		c.settle(c.servers...)
		t.Logf("all are in the view %v after the disk is quick again", time.Since(recovered).Round(time.Millisecond))
		l.checkCount(c.servers...)
		assert.Zero(t, l.unknown.Load())
	})
}

// newGraphLAN is for tests that move many bytes, since a node can be far larger than a register.
func newGraphLAN(t *testing.T, size int, durable bool, flags ...string) *lan {
	l := newLAN(t, size, durable, append(flags, "--insecure")...)
	for _, s := range l.servers {
		s.argv[slices.Index(s.argv, binary)] = graphBinary
	}
	return l
}

// throttle limits what a device of a namespace sends. The rate is in tc's notation.
func (l *lan) throttle(namespace, device, rate string) {
	l.t.Helper()
	l.run("tc", "-n", l.prefix+namespace, "qdisc", "replace", "dev", device, "root",
		"tbf", "rate", rate, "burst", "16kb", "latency", "100ms")
}

// nodeSize is the size of the one property of a large node.
const nodeSize = 32 << 10

func largeValue() string {
	var text strings.Builder
	for text.Len() < nodeSize {
		text.WriteString(rand.Text())
	}
	return text.String()[:nodeSize]
}

// createNodes creates the nodes n0, n1 and so on, each with the given value.
func (s *server) createNodes(count int, value string) {
	s.t.Helper()
	conn := s.client()
	for i := range count {
		reply, err := conn.ask(fmt.Sprintf(`NODE n%d Large {"v": "%s"}`, i, value))
		require.NoError(s.t, err)
		require.Equal(s.t, "OK", reply)
	}
}

// largeWrites returns a step that pauses, and then overwrites the next of so many nodes.
// It counts every write that is not acknowledged as unknown.
func largeWrites(nodes int64, pause time.Duration) func(*load, *client) error {
	value := largeValue()
	var next atomic.Int64
	return func(l *load, conn *client) error {
		time.Sleep(pause)
		reply, err := conn.ask(fmt.Sprintf(`SET n%d v "%s"`, next.Add(1)%nodes, value))
		if reply == "OK" {
			l.acked.Add(1)
		} else {
			l.unknown.Add(1)
		}
		return err
	}
}

// The members keep their log for as long as a joiner copies the snapshot that it follows.
// Here the copy would take 54 s, and the log is full long before.
func TestASlowJoinerNeverStopsTheMembers(t *testing.T) {
	const nodes = 32 << 20 / nodeSize
	l := newGraphLAN(t, 4, true)
	all := l.servers
	joiner := all[3]
	l.servers = all[:3]
	l.bootstrap(3)
	leader, followers := l.roles()
	leader.createNodes(nodes, largeValue())
	require.Equal(t, "OK", leader.ask("NODE small Small")) // a write to a large node sends all of it

	// At most 20 MiB/s. With many writers and a long pause, the rate depends little on the disk.
	writes := l.startLoad(followers, 64, largeWrites(nodes, 200*time.Millisecond))
	writes.progress(nodes) // so that the latest snapshot has all the nodes
	writer := l.startProbe(followers[1], "SET small v 1")
	l.throttle("hub", "to-"+joiner.name, "5mbit")
	joiner.argv = append(joiner.argv, "--join", leader.bind)
	joiner.start()
	started := time.Now()
	defer func() { t.Log("single writes:", writer) }()

	// It is the bytes written that make the leader give up, and not the time.
	const enough = 512 << 20 / nodeSize
	for writes.acked.Load() < enough && leader.timesLogged(event(logevent.RaftCopyGivenUp)) == 0 {
		writes.progress(64)
	}
	require.Positive(t, leader.timesLogged(event(logevent.RaftCopyGivenUp)), "the leader has not given the copy up")
	t.Logf("the copy was given up after %v", time.Since(started).Round(time.Millisecond))
	joiner.awaitLog("gave up")
	writes.progress(nodes)
	writes.finish()

	// The joiner gets in at 5 Mbit/s too, but the test would take a minute more.
	l.throttle("hub", "to-"+joiner.name, "50mbit")
	l.settle(all...)
	writer.finish()
	l.converge(all...)
	assert.Zero(t, writes.unknown.Load(), "large writes have failed")
	assert.Empty(t, writer.failures)
}

// A follower writes more than the links can carry. The throughput on disk should be close to that in memory.
func TestThinLinksExcludeNobody(t *testing.T) {
	t.Parallel()
	const rate = "614400bps" // 600 KiB/s: to tc, bps is bytes a second
	throttles := map[string]func(l *lan, s *server){
		"receiving": func(l *lan, s *server) { l.throttle("hub", "to-"+s.name, rate) },
		"sending":   func(l *lan, s *server) { l.throttle(s.name, "eth0", rate) },
	}
	for direction, throttle := range throttles {
		t.Run(direction, func(t *testing.T) {
			t.Parallel()
			inMemoryAndOnDisk(t, func(t *testing.T, durable bool) {
				t.Parallel()
				const writers, period = 128, 15 * time.Second
				l := newGraphLAN(t, 3, durable, "--timeout", "30s")
				l.bootstrap(3)
				leader, followers := l.roles()
				leader.createNodes(writers, "")
				view := leader.viewNumber()
				for _, s := range l.servers {
					throttle(l, s)
				}

				began := time.Now()
				writes := l.startLoad(followers[:1], writers, largeWrites(writers, 0))
				time.Sleep(period)
				writes.finish() // it waits for the writes in flight, which take seconds
				elapsed := time.Since(began).Seconds()
				kibibytes := float64(writes.acked.Load() * nodeSize >> 10)
				t.Logf("%.0f KiB/s over %.0f s; %d view changes", kibibytes/elapsed, elapsed, leader.viewNumber()-view)

				assert.Zero(t, writes.unknown.Load(), "writes have failed")
				l.converge(l.servers...)
				assert.Equal(t, view, leader.viewNumber(), "the view has changed")
			})
		})
	}
}
