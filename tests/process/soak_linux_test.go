package process

import (
	"flag"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var soak = flag.Duration("soak", 0, "how long TestFullLoad runs on each order layer; at most 25m")

// The clients ask for more than the machine can do, so every core is busy.
func TestFullLoadExcludesNobodyAndMemoryStaysFlat(t *testing.T) { inMemoryAndOnDisk(t, fullLoad) }

func fullLoad(t *testing.T, durable bool) {
	if *soak == 0 {
		t.Skip("needs -soak")
	}
	c := newCluster(t)
	c.durable = durable
	c.bootstrap(3)
	require.Equal(t, "OK", c.servers[0].ask("ESCREVER 1 1"))
	before := c.servers[0].ask("VIEW")
	l := c.startLoad(c.servers, 8, increments(4000))
	const samples = 100
	var resident []int // of the largest server, in MiB
	for range samples {
		time.Sleep(*soak / samples)
		most := 0
		for _, s := range c.servers {
			most = max(most, s.residentBytes()>>20)
		}
		resident = append(resident, most)
	}
	l.checkCount(c.servers...)
	for _, s := range c.servers {
		assert.Equal(t, before, s.ask("VIEW"))
	}
	assert.Zero(t, l.unknown.Load())

	median := func(s []int) int { return slices.Sorted(slices.Values(s))[len(s)/2] }
	early, late := median(resident[samples/10:3*samples/10]), median(resident[8*samples/10:])
	t.Logf("%d writes, %.0f a second; %d MiB early, %d late, %d at most",
		l.acked.Load(), float64(l.acked.Load())/soak.Seconds(), early, late, slices.Max(resident))
	assert.LessOrEqual(t, late, early*5/4, "memory grows")
}
