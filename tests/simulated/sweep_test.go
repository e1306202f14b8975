package simulated

import (
	"flag"
	"fmt"
	"maps"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers/sim"
)

var (
	seeds  = flag.Uint64("seeds", 300, "how many seeds each sweep runs")
	first  = flag.Uint64("first", 1, "the first of them")
	replay = flag.Uint64("seed", 0, "run this seed alone, and print its trace")
	only   = flag.String("only", "", "report only the first violation of this property")
	frames = flag.Bool("frames", false, "with -seed, trace every frame too")
)

// crashAt is how the simulator counts a crash that a storm has aimed at a step.
const crashAt = "crash at "

// rarePaths must each be reached by a sweep, or it proves less than it seems to.
var rarePaths = []string{
	crashAt + logevent.VsyncPrepare,
	crashAt + logevent.VsyncFlush,
	crashAt + logevent.VsyncPropose,
	crashAt + logevent.VsyncDecided,
	crashAt + logevent.VsyncWedged,
	crashAt + logevent.VsyncInstalled,
	crashAt + logevent.TransferDonating,
	crashAt + logevent.TransferAsking,
	logevent.VsyncProposalAdopted,
	logevent.VsyncRejected,
	logevent.VsyncStuck,
	logevent.VsyncExcluded,
	logevent.VsyncBrokenLinks,
	logevent.VsyncForced,
	logevent.TransferDonorLost,
	logevent.CausalWaiting,
	logevent.SequencerDuplicate,
	logevent.SequencerEarlyBatch,
}

var rareDurablePaths = []string{
	"sim: power failed everywhere",
	logevent.DiskWritesLost,
	crashAt + logevent.RaftPromised,
	crashAt + logevent.RaftBootstrapped,
	crashAt + logevent.RaftElected,
	crashAt + logevent.RaftReconfiguring,
	crashAt + logevent.RaftStoringSnapshot,
	crashAt + logevent.RaftSnapshotStored,
	crashAt + logevent.RaftLoadingSnapshot,
	crashAt + logevent.RaftCopyingSnapshot,
	crashAt + logevent.RaftInstallingSnapshot,
	logevent.RaftHandingOver,
	logevent.RaftEntriesReplaced,
	logevent.RaftBatchSkipped,
	logevent.RaftServerReplaced,
	logevent.RaftForced,
	logevent.RaftFollowingForce,
}

func TestSweep(t *testing.T) {
	sweep(t, *seeds, rarePaths, func(cfg sim.Config) (*sim.Group, error) { return runStorm(cfg, false) })
}

func TestDurableSweep(t *testing.T) {
	rare := rareDurablePaths
	if *seeds < 600 { // it takes so many to reach them all, and CI runs so many
		rare = nil
	}
	sweep(t, *seeds, rare, func(cfg sim.Config) (*sim.Group, error) { return runStorm(cfg, true) })
}

// A simulation is a run that has ended. It tells how often each step was logged.
type simulation interface{ Steps() map[string]int }

// shortSweepShare is by how much -short divides the seeds of a sweep.
const shortSweepShare = 25

// sweep calls run for so many seeds, on all cores. Each of rarePaths must be logged in some run.
func sweep[S simulation](t *testing.T, seeds uint64, rarePaths []string, run func(sim.Config) (S, error)) {
	if *replay != 0 {
		_, err := run(sim.Config{Seed: *replay, Trace: os.Stdout, TraceFrames: *frames})
		require.NoError(t, err)
		return
	}
	if testing.Short() {
		seeds = max(1, seeds/shortSweepShare)
		rarePaths = nil // so few seeds do not reach them all
	}
	defer debug.SetGCPercent(debug.SetGCPercent(400)) // a third faster
	var (
		next     atomic.Uint64
		failures atomic.Int32
		mu       sync.Mutex
		steps    = map[string]int{}
		workers  sync.WaitGroup
		began    = time.Now()
	)
	maxFailures := int32(10)
	if *only != "" {
		maxFailures = 1
	}
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for failures.Load() < maxFailures {
				n := next.Add(1)
				if n > seeds {
					return
				}
				seed := *first + n - 1
				cfg := sim.Config{Seed: seed}
				printChecksums := sumTrace(&cfg)
				g, err := run(cfg)
				printChecksums(fmt.Sprintf("%s/seed_%d", t.Name(), seed))
				if err != nil && strings.Contains(err.Error(), *only) {
					failures.Add(1)
					command := fmt.Sprintf("go test ./tests/simulated -run '%s$' -seed %d", t.Name(), seed)
					t.Errorf("seed %d: %v\nreplay it with: %s", seed, err, command)
				}
				mu.Lock()
				for step, count := range g.Steps() {
					steps[step] += count
				}
				mu.Unlock()
			}
		})
	}
	workers.Wait()
	if t.Failed() {
		return
	}
	report := fmt.Sprintf("%d seeds, %.0f a second", seeds, float64(seeds)/time.Since(began).Seconds())
	for _, step := range slices.Sorted(maps.Keys(steps)) {
		report += fmt.Sprintf("\n%9d  %s", steps[step], step)
	}
	t.Log(report)
	for _, step := range rarePaths {
		assert.Positive(t, steps[step], "no seed reached %q", step)
	}
}
