package transcript

import (
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A stubSimulator has only a clock and a check.
type stubSimulator struct {
	Simulator
	violation error
}

func (stubSimulator) Run(time.Duration) {}

func (s stubSimulator) Check() error { return s.violation }

type stubProcess struct{ Process }

func (stubProcess) Up() bool { return true }

// newStubCluster returns a cluster whose processes each note one event when they start.
func newStubCluster(event string) *Cluster {
	c := &Cluster{Sim: stubSimulator{}}
	c.Start = func(cmd Command) (Process, error) {
		c.NewApp(cmd.Name).Notef("%s", event)
		return stubProcess{}, nil
	}
	return c
}

func TestEventsArePrintedOnceAndEqualOnesTogether(t *testing.T) {
	output, err := newStubCluster("starts").Do("start c a b\nevents b\nevents")
	require.NoError(t, err)
	assert.Equal(t, "b:\n  starts\na c:\n  starts\nb: nothing\n", output)
}

func TestASlipInAScriptIsAnError(t *testing.T) {
	for script, want := range map[string]string{
		"crush a":         "no such command",
		"crash":           "needs the name",
		"crash z":         "never been started",
		"events z":        "never been started",
		"start b seed=a":  "no option",
		"run 5":           "missing unit",
		"cut a":           "two processes",
		"partition a b":   "two sides",
		"wipe a":          "no disks",
		"when a x then y": "only a sim.Group",
	} {
		_, err := newStubCluster("").Do("start a\n" + script)
		assert.ErrorContains(t, err, want, script)
	}
}

func TestAViolationFailsTheStep(t *testing.T) {
	violation := errors.New("violated")
	c := &Cluster{Sim: stubSimulator{violation: violation}}
	_, err := c.Do("run 1s")
	assert.ErrorIs(t, err, violation)
}

func TestSeedsThatDisagreeFailTheStep(t *testing.T) {
	clusters := []*Cluster{newStubCluster("early"), newStubCluster("late")}
	_, err := doOnAll(clusters, "start a\nevents")
	assert.ErrorContains(t, err, "depends on timing")
}
