package register

import (
	"fmt"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

var (
	errQuorumChange = fmt.Errorf(
		"%w: a quorum can read a register or write it, but not both at once as ADD and CAS do; use atomic mode",
		ErrSyntax)
	errLocalCAS = fmt.Errorf("%w: a CAS could succeed on two optimistic replicas at once; use atomic mode", ErrSyntax)
)

// A cellRoute is the route over [layers.Cells], where each register is a cell. The layer below
// holds the values. The contents only mirror this replica's copies, to keep the digest.
type cellRoute struct {
	port  *stack.Port
	local *localState
	calls *tracker

	optimistic bool    // the cells are [layers.LocalCells], and not a quorum's
	writers    []*Call // the calls of the access that is being filled
	steps      int     // how many operations they have
}

func newCellRoute(p *stack.Port, local *localState, calls *tracker) *cellRoute {
	r := &cellRoute{port: p, local: local, calls: calls, optimistic: p.Has(layers.LocalCells)}
	stack.OnUp(p, r.onAccessed)
	stack.OnUp(p, r.onChanged)
	stack.OnUp(p, r.onReach)
	return r
}

func (r *cellRoute) onReach(e layers.Reach) {
	if err := r.local.allocate(e.Settings); err != nil {
		r.port.Fail(err)
	}
	stack.Up(r.port, e)
}

func (r *cellRoute) refusal(c *Call, kind Kind) error {
	readsAndWrites := kind == OpAdd || kind == OpCAS
	switch {
	case c.within != nil:
		return errNoFreshness
	case readsAndWrites && !r.optimistic:
		return errQuorumChange
	case kind == OpCAS:
		return errLocalCAS
	}
	return nil
}

func (*cellRoute) idle() bool { return true }

func (r *cellRoute) write(c *Call) {
	r.writers = append(r.writers, c)
	r.steps += len(c.ops)
	if r.steps >= MaxOps {
		r.flush(nil)
	}
}

func (r *cellRoute) flush(readers []*Call) {
	r.access(r.writers)
	r.access(readers)
	r.writers = nil
	r.steps = 0
}

// access sends one [layers.Access] down, with a step for each operation that has not failed.
func (r *cellRoute) access(calls []*Call) {
	n := 0
	for _, c := range calls {
		n += len(c.ops)
	}
	if n == 0 {
		return
	}
	steps := make([]layers.Step, 0, n)
	for _, c := range calls {
		for i := range c.ops {
			if c.results[i].Err == nil {
				steps = append(steps, stepOf(&c.ops[i], &c.results[i]))
				c.stepped = append(c.stepped, int32(i))
			}
		}
	}
	ticket := r.calls.issueTicket(calls...)
	stack.Down(r.port, layers.Access{Ticket: ticket, Steps: steps})
}

func stepOf(op *Op, result *Result) layers.Step {
	s := layers.Step{Key: uint64(op.Index)}
	switch op.Kind {
	case OpWrite:
		s.Write = true
		s.Value = layers.Number(op.Value)
	case OpAdd:
		s.Change = func(old string) (string, bool) {
			*result = op.applyTo(layers.NumberOf(old))
			return layers.Number(result.Value), result.Err == nil
		}
	default: // a read needs only the key, and a CAS has been refused
	}
	return s
}

func (r *cellRoute) onAccessed(e layers.Accessed) {
	steps := e.Steps
	for _, c := range r.calls.redeem(e.Ticket) {
		for n, i := range c.stepped {
			s := &steps[n]
			if s.Refusal != "" {
				c.results[i] = Result{Err: fmt.Errorf("%w: %s", ErrUnavailable, s.Refusal)}
			} else {
				c.results[i].Value = layers.NumberOf(s.Value)
			}
		}
		steps = steps[len(c.stepped):]
		r.calls.release(c)
	}
}

func (r *cellRoute) onChanged(e layers.Changed) {
	for _, c := range e.Cells {
		if c.Key < uint64(r.local.contents.size) {
			r.local.contents.set(int(c.Key), layers.NumberOf(c.Value))
		}
	}
	r.local.contents.applied = e.Writes
	r.local.publish()
}
