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
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// One atomic command at a time, at a member that is not the sequencer.
func BenchmarkOneAtATime(b *testing.B) {
	for _, line := range []string{"ESCREVER 1 1", "LER 1"} {
		b.Run(strings.Fields(line)[0], func(b *testing.B) {
			c := newCluster(b)
			c.bootstrap(3)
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
	c.bootstrap(3)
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
			c.bootstrap(3)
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
