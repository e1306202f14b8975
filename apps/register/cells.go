package register

import (
	"fmt"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

var (
	errQuorumChange = fmt.Errorf("%w: a quorum can read a register or write it, but not both at once as ADD and CAS do; use atomic mode", ErrSyntax)
	errLocalCAS     = fmt.Errorf("%w: a CAS could succeed on two optimistic replicas at once; use atomic mode", ErrSyntax)
)

// cells is the route over [layers.Cells]: each register is a cell, and the contents only
// follow this replica's copies, for the digest.
type cells struct {
	*Array
	local   bool
	writers []*Call // of the access that is being filled
	steps   int
}

func attachCells(a *Array) *cells {
	r, p := &cells{Array: a, local: a.port.Has(layers.LocalCells)}, a.port
	stack.OnUp(p, r.onAccessed)
	stack.OnUp(p, r.onChanged)
	stack.OnUp(p, func(e layers.Reach) {
		a.size(e.Settings)
		stack.Up(p, e)
	})
	return r
}

func (r *cells) screen(c *Call, kind Kind) error {
	switch {
	case c.within != nil:
		return errNoFreshness
	case kind >= OpAdd && !r.local:
		return errQuorumChange
	case kind == OpCAS:
		return errLocalCAS
	}
	return nil
}

func (*cells) idle() bool { return true }

func (r *cells) write(c *Call) {
	if r.writers, r.steps = append(r.writers, c), r.steps+len(c.ops); r.steps >= MaxOps {
		r.flush(nil)
	}
}

func (r *cells) flush(readers []*Call) {
	r.access(r.writers)
	r.access(readers)
	r.writers, r.steps = nil, 0
}

// access has a step for each operation that has not failed.
func (r *cells) access(calls []*Call) {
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
				steps, c.stepped = append(steps, stepOf(&c.ops[i], &c.results[i])), append(c.stepped, int32(i))
			}
		}
	}
	stack.Down(r.port, layers.Access{Ticket: r.await(calls...), Steps: steps})
}

func stepOf(op *Op, result *Result) layers.Step {
	s := layers.Step{Key: uint64(op.Index)}
	switch op.Kind {
	case OpWrite:
		s.Write, s.Value = true, layers.Number(op.Value)
	case OpAdd:
		s.Change = func(old string) (string, bool) {
			*result = op.on(layers.NumberOf(old))
			return layers.Number(result.Value), result.Err == nil
		}
	default:
	}
	return s
}

func (r *cells) onAccessed(e layers.Accessed) {
	steps := e.Steps
	for _, c := range r.collect(e.Ticket) {
		for n, i := range c.stepped {
			if s := &steps[n]; s.Refusal != "" {
				c.results[i] = Result{Err: fmt.Errorf("%w: %s", ErrUnavailable, s.Refusal)}
			} else {
				c.results[i].Value = layers.NumberOf(s.Value)
			}
		}
		steps = steps[len(c.stepped):]
		r.release(c)
	}
}

func (r *cells) onChanged(e layers.Changed) {
	for _, c := range e.Cells {
		if c.Key < uint64(r.contents.size) {
			r.contents.set(int(c.Key), layers.NumberOf(c.Value))
		}
	}
	r.contents.applied = e.Writes
	r.publish()
}
