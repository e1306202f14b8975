//go:build unix

package process

import (
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// Three processes, each with one client that keeps 1000 commands in flight.
func BenchmarkPipelined(b *testing.B) {
	for _, mode := range []string{"atomic", "besteffort"} {
		for _, where := range []string{"memory", "disk"} {
			group := func(b *testing.B) *cluster {
				c := newCluster(b, "--mode", mode)
				c.durable = where == "disk"
				return c
			}
			b.Run(mode+"/"+where+"/ESCREVER", func(b *testing.B) {
				pipeline(b, group(b), "OK\n", func() string { return fmt.Sprintln("ESCREVER", rand.IntN(1024), rand.Int32()) })
			})
			b.Run(mode+"/"+where+"/LER", func(b *testing.B) {
				pipeline(b, group(b), "0\n", func() string { return fmt.Sprintln("LER", rand.IntN(1024)) })
			})
		}
	}
}

func pipeline(b *testing.B, c *cluster, reply string, command func() string) {
	const depth = 1000
	c.equals(3)
	rounds := b.N/depth/len(c.servers) + 1
	var clients sync.WaitGroup
	b.ResetTimer()
	for _, s := range c.servers {
		conn, lines, want := s.client(), "", strings.Repeat(reply, depth)
		for range depth {
			lines += command()
		}
		clients.Go(func() {
			got := make([]byte, len(want))
			for range rounds {
				_ = conn.send(lines) // a failure shows in the replies
				if _, err := io.ReadFull(conn, got); err != nil || string(got) != want {
					assert.Fail(b, "wrong replies", "%v: %.200s", err, got)
					return
				}
			}
		})
	}
	clients.Wait()
	b.StopTimer()
	b.ReportMetric(float64(rounds*depth*len(c.servers))/b.Elapsed().Seconds(), "commands/s")
	c.converge(c.servers...)
}

// One atomic command at a time, at a member that is not the sequencer.
func BenchmarkOneAtATime(b *testing.B) {
	for _, line := range []string{"ESCREVER 1 1", "LER 1"} {
		b.Run(strings.Fields(line)[0], func(b *testing.B) {
			c := newCluster(b)
			c.equals(3)
			conn := c.servers[2].client()
			var times []time.Duration
			for b.Loop() {
				began := time.Now()
				reply, err := conn.ask(line)
				require.True(b, err == nil && !strings.HasPrefix(reply, "ERR"))
				times = append(times, time.Since(began))
			}
			slices.Sort(times)
			b.ReportMetric(float64(times[len(times)/2].Microseconds()), "p50-µs")
		})
	}
}

// The busiest and largest of three idle replicas; an iteration is one second.
func BenchmarkIdle(b *testing.B) {
	b.Run("in memory", func(b *testing.B) { idle(b, newCluster(b)) })
	b.Run("on disk", func(b *testing.B) { idle(b, newDurableCluster(b)) })
}

func idle(b *testing.B, c *cluster) {
	c.equals(3)
	var before []time.Duration
	for _, s := range c.servers {
		before = append(before, s.cpuTime())
	}
	for b.Loop() {
		time.Sleep(time.Second)
	}
	var cpu time.Duration
	memory := 0
	for i, s := range c.servers {
		cpu, memory = max(cpu, s.cpuTime()-before[i]), max(memory, s.residentBytes())
	}
	b.ReportMetric(100*cpu.Seconds()/b.Elapsed().Seconds(), "%core")
	b.ReportMetric(float64(memory)/(1<<20), "MiB")
}

// procField returns a field of a file under /proc/PID.
func (p *proc) procField(file string, index int) int {
	data, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", p.cmd.Process.Pid, file))
	if err != nil {
		p.t.Skip("needs Linux's /proc: ", err)
	}
	n, err := strconv.Atoi(strings.Fields(string(data))[index])
	require.NoError(p.t, err)
	return n
}

func (p *proc) cpuTime() time.Duration {
	const tick, user, system = 10 * time.Millisecond, 13, 14
	return tick * time.Duration(p.procField("stat", user)+p.procField("stat", system))
}

func (p *proc) residentBytes() int { return p.procField("statm", 1) * os.Getpagesize() }

// Disk use and the time from kill -9 of all three to the first answer, after so
// many writes to 1024 registers.
func BenchmarkRestart(b *testing.B) {
	for _, writes := range []int64{1_000_000, 10_000_000} {
		b.Run(fmt.Sprint(writes, " writes"), func(b *testing.B) {
			c := newDurableCluster(b)
			c.equals(3)
			var lines strings.Builder
			for range 1000 {
				fmt.Fprintln(&lines, "ESCREVER", rand.IntN(1024), rand.Int32())
			}
			conn, replies := c.servers[0].client(), make([]byte, 3000)
			for range writes / 1000 {
				require.NoError(b, conn.send(lines.String()))
				_, err := io.ReadFull(conn, replies)
				require.NoError(b, err)
			}
			var size int64
			entries, err := os.ReadDir(c.servers[0].dir)
			require.NoError(b, err)
			for _, e := range entries {
				if info, err := e.Info(); err == nil {
					size += info.Size()
				}
			}
			for b.Loop() {
				c.killAllAndRestart()
				require.NotContains(b, c.servers[0].ask("LER 1"), "ERR")
			}
			b.ReportMetric(float64(size)/(1<<20), "MiB-on-disk")
			require.Equal(b, strconv.FormatInt(writes, 10), c.servers[0].status()["applied"])
		})
	}
}

// The longest that a client waits while a joiner copies 128 MiB, and while all
// store snapshots of that size. Another client keeps 4000 writes in flight.
func BenchmarkLargeSnapshot(b *testing.B) {
	const registers = 16 << 20
	c := newDurableCluster(b, "--registers", strconv.Itoa(registers))
	c.equals(3)
	c.servers[0].fill(registers)
	l := c.startLoad(c.servers[:1], 1, increments(4000))
	l.progress(2_000_000) // until the stored snapshots hold all that
	var longest atomic.Int64
	probe := c.startLoad(c.servers[1:2], 1, func(_ *load, conn *client) error {
		began := time.Now()
		_, err := conn.ask("ESCREVER 1 1")
		longest.Store(max(longest.Load(), int64(time.Since(began))))
		return err
	})
	var joining time.Duration
	for b.Loop() {
		began := time.Now()
		c.add("--join", c.servers[0].bind).start()
		c.settle(c.servers...)
		joining = time.Since(began)
		for last, before := c.servers[3], c.servers[3].snapshots(); slices.Contains(last.snapshots(), before[0]); {
			l.progress(100_000) // until it has replaced that snapshot by one of its own
		}
	}
	probe.finish()
	l.checkCount(c.servers...)
	b.ReportMetric(time.Duration(longest.Load()).Seconds()*1000, "ms-longest-wait")
	b.ReportMetric(joining.Seconds(), "s-to-join")
	b.ReportMetric(float64(c.servers[3].residentBytes())/(1<<20), "MiB")
}
