package transcript

import (
	"fmt"
	"strings"
	"testing"

	"github.com/cockroachdb/datadriven"
)

// seeds returns how many seeds each transcript and scenario is played with.
func seeds() uint64 {
	if testing.Short() {
		return 2
	}
	return 8
}

// Run plays every transcript in the folder testdata. It calls newCluster for each file and seed.
func Run(t *testing.T, newCluster func(seed uint64) *Cluster) {
	t.Helper()
	datadriven.Walk(t, "testdata", func(t *testing.T, path string) {
		if !strings.HasSuffix(path, ".txt") {
			return
		}
		clusters := make([]*Cluster, seeds())
		for i := range clusters {
			clusters[i] = newCluster(uint64(i + 1))
		}
		datadriven.RunTest(t, path, func(t *testing.T, step *datadriven.TestData) string {
			output, err := doOnAll(clusters, scriptOf(step))
			if err != nil {
				step.Fatalf(t, "%v", err)
			}
			if reasons := clusters[0].reasons(); output != step.Expected && reasons != "" {
				t.Logf("%s: these processes do not serve:\n%s", step.Pos, reasons)
			}
			return output
		})
	})
}

// scriptOf returns the commands of a step, one on each line. Package datadriven has taken the
// first line apart, and calls the others the input.
func scriptOf(step *datadriven.TestData) string {
	first := []string{step.Cmd}
	for _, arg := range step.CmdArgs {
		first = append(first, arg.String())
	}
	return strings.Join(first, " ") + "\n" + step.Input
}

// doOnAll runs a script on the cluster of each seed, and returns what they have all printed.
func doOnAll(clusters []*Cluster, script string) (string, error) {
	var first string
	for i, c := range clusters {
		output, err := c.Do(script)
		if err != nil {
			return "", fmt.Errorf("seed %d: %w", i+1, err)
		}
		if i == 0 {
			first = output
		}
		if output != first {
			return "", fmt.Errorf("the step depends on timing. Seed 1 prints\n%s\nand seed %d prints\n%s",
				first, i+1, output)
		}
	}
	return first, nil
}

// A Scenario is a cluster in the hands of a test that is written in Go, for what a transcript
// cannot say: a table of cases, a bound on a number, or a layer that makes trouble.
type Scenario struct {
	*Cluster
	T *testing.T
}

// Play runs a scenario once for each seed, until one fails.
func Play(t *testing.T, newCluster func(seed uint64) *Cluster, play func(Scenario)) {
	t.Helper()
	for seed := uint64(1); seed <= seeds() && !t.Failed(); seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			play(Scenario{Cluster: newCluster(seed), T: t})
		})
	}
}

// Do runs commands and returns what they print, without the last newline. It ends the test if a
// command or one of the simulator's checks fails.
func (s Scenario) Do(commands ...string) string {
	s.T.Helper()
	output, err := s.Cluster.Do(strings.Join(commands, "\n"))
	if err != nil {
		s.T.Fatal(err)
	}
	return strings.TrimSuffix(output, "\n")
}
