package simulated

import (
	"flag"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/pilha-go/pilha/layers/sim"
)

var largeSeeds = flag.Uint64("large-seeds", 12, "how many seeds the sweep of large messages runs")

func TestLargeMessageSweep(t *testing.T) {
	sweep(t, *largeSeeds, nil, func(cfg sim.Config) (*sim.Group, error) {
		r := rand.New(rand.NewPCG(cfg.Seed, 1))
		load := &largeLoad{below: largeStacks[cfg.Seed%uint64(len(largeStacks))]}
		return runWorkload(cfg, r, load, time.Duration(4+r.IntN(8))*time.Second)
	})
}
