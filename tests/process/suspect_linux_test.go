package process

import (
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestSuspectAfterOutOfRangeIsWrongUsage(t *testing.T) {
	t.Parallel()
	for _, program := range []string{binary, graphBinary, kvBinary} {
		name := filepath.Base(program)
		for _, value := range []string{"249ms", "61s", "0", "-1s", "5", "soon"} {
			p := launch(t, nil, program, "--bind", freeAddr(), "--suspect-after="+value)
			assert.Equal(t, 2, p.wait(), "%s with %s", name, value)
			assert.Contains(t, p.stderr.String(), "--suspect-after", "%s with %s", name, value)
		}
	}
	converse(t, binary, "PING => PONG", "--bind", freeAddr(), "--suspect-after", "1m") // the longest
}

// The member that waits 10 s must still be heard often enough for the one that waits 250 ms.
func TestSuspectAfterMayDifferBetweenMembers(t *testing.T) {
	if *soak == 0 {
		t.Skip("needs -soak, and the machine to itself: other tests can keep a server from running for 250 ms")
	}
	inMemoryAndOnDisk(t, func(t *testing.T, durable bool) {
		t.Parallel()
		c := newCluster(t)
		c.durable = durable
		c.add("--suspect-after", "250ms")
		c.add()
		c.add("--suspect-after", "10s")
		c.bootstrap(3)
		view := c.servers[0].ask("VIEW")

		time.Sleep(3 * time.Second)
		for _, s := range c.servers {
			require.Equal(t, view, s.ask("VIEW"), "%s, while idle", s.name)
		}

		l := c.startLoad(c.servers, 1, lightly(increments(100)))
		time.Sleep(2 * time.Second)
		l.progress(100)
		l.checkCount(c.servers...)
		assert.Zero(t, l.unknown.Load())
		for _, s := range c.servers {
			assert.Equal(t, view, s.ask("VIEW"), "%s, under load", s.name)
		}
	})
}

func TestFullLoadExcludesNobodyAtTheShortestSuspectAfter(t *testing.T) {
	if *soak == 0 {
		t.Skip("needs -soak")
	}
	inMemoryAndOnDisk(t, func(t *testing.T, durable bool) {
		c := newCluster(t, "--suspect-after", "250ms")
		c.durable = durable
		c.bootstrap(3)
		view := c.servers[0].ask("VIEW")

		l := c.startLoad(c.servers, 8, increments(4000))
		time.Sleep(*soak)
		l.checkCount(c.servers...)
		t.Logf("%d writes, %.0f a second", l.acked.Load(), float64(l.acked.Load())/soak.Seconds())
		assert.Zero(t, l.unknown.Load())
		for _, s := range c.servers {
			assert.Equal(t, view, s.ask("VIEW"), s.name)
		}
	})
}

// The longest wait of a writer at a follower when another member is paused for good, with
// --suspect-after 250ms. An iteration is one pause.
func BenchmarkPause(b *testing.B) {
	for _, where := range []string{"in memory", "on disk"} {
		for _, role := range []string{"leader", "follower"} {
			b.Run(where+"/"+role, func(b *testing.B) {
				var gaps []time.Duration
				for b.Loop() {
					c := newCluster(b, "--suspect-after", "250ms")
					c.durable = where == "on disk"
					gaps = append(gaps, pauseGap(c, role))
				}
				slices.Sort(gaps)
				b.ReportMetric(gaps[len(gaps)/2].Seconds()*1000, "ms-median")
				b.ReportMetric(gaps[len(gaps)-1].Seconds()*1000, "ms-longest")
			})
		}
	}
}

func pauseGap(c *cluster, role string) time.Duration {
	c.bootstrap(3)
	defer c.killAll()
	leader, followers := c.roles()
	paused := followers[1]
	if role == "leader" {
		paused = leader
	}
	writer := c.startProbe(followers[0], "ESCREVER 1 1")
	time.Sleep(500*time.Millisecond + rand.N(500*time.Millisecond))

	paused.freeze()
	c.settle(c.without(paused)...)
	writer.progress(10)
	writer.finish()
	require.Empty(c.t, writer.failures)
	return writer.longest()
}
