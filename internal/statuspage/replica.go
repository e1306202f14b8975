package statuspage

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// reportTimeout is how long a stack may take to answer before it counts as stuck.
const reportTimeout = 2 * time.Second

// A Replica is one stack of the process.
type Replica struct {
	Status control.Status
	Views  []control.Change
	Pairs  []string // each is name=value, and is shown at the top of the page
	Report func(context.Context) (stack.Report, error)
	// Viewless says that the view is only who is in reach, and has no leader.
	Viewless   bool
	Partitions func() []Partition // or nil
}

// A Partition is one cell of the page's map.
type Partition struct {
	Holders []string // each with its state, unless that is ready
	Mine    bool
	Health  string // well, moving or short
}

// HasLeader reports whether some member orders the group's writes, as far as the replica knows.
func (r *Replica) HasLeader() bool {
	return !r.Viewless && len(r.Status.View.Members) > 0 && r.Status.State != view.Minority
}

// leads reports whether that member is the replica itself.
func (r *Replica) leads() bool {
	return r.HasLeader() && r.Status.View.Leader().Name == r.Status.Name
}

// noStatus is the reason why a replica that lacksStatus does not serve.
const noStatus = "the panel has seen no status: the stack has not started, or the panel must go below the application"

// lacksStatus reports whether the membership layer's first status, which has the name, has yet to arrive.
func (r *Replica) lacksStatus() bool {
	return r.Status.Name == "" && r.Status.State == view.Joining
}

// hasStopped tells a stack that has stopped from one that is joining. Only the reason differs.
func (r *Replica) hasStopped() bool {
	return strings.HasPrefix(r.Status.Reason, stack.ErrStopped.Error())
}

// report asks the stack for its report, and gives up after reportTimeout.
func (r *Replica) report(ctx context.Context) (stack.Report, error) {
	stuck := fmt.Errorf("its stack has not answered in %v", reportTimeout)
	ctx, cancel := context.WithTimeoutCause(ctx, reportTimeout, stuck)
	defer cancel()
	report, err := r.Report(ctx)
	if ctx.Err() != nil && err != nil {
		err = context.Cause(ctx)
	}
	return report, err
}
