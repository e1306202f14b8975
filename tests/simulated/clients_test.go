package simulated

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/tests/internal/model"
	"github.com/pilha-go/pilha/view"
)

var expired = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

func finished(c *register.Call) bool {
	select {
	case <-c.Done():
		return true
	default:
		return false
	}
}

// clients make random calls on random replicas, and keep their history.
type clients struct {
	g      *sim.Group
	arrays map[*sim.Member]*register.Array
	atomic bool
	keys   int

	history sim.History[register.Op, register.Result]
	group   view.GroupID // the first; the history is of that group alone
	calls   []*call
	serial  int64
	last    map[int]int64 // a recent value of each register, for CAS to try
	acked   int
}

type call struct {
	*register.Call
	at       *sim.Member
	ops      []register.Op
	numbers  []int // in the history
	deadline time.Duration
	final    bool
	began    view.GroupID
}

func (c *clients) randomOp() register.Op {
	r := c.g.Rand()
	c.serial++
	op := register.Op{Kind: register.Kind(r.IntN(4)), Index: r.IntN(c.keys), Value: c.serial << 20}
	if r.IntN(3) == 0 {
		op.Kind = register.OpRead
	}
	if op.Kind == register.OpAdd {
		op.Value = c.serial
	}
	op.Old = c.last[op.Index]
	return op
}

// busy reports whether m has as many calls under way as it has clients.
func (c *clients) busy(m *sim.Member) bool {
	n := 0
	for _, k := range c.calls {
		if k.at == m {
			n++
		}
	}
	return n >= 3
}

func (c *clients) begin(m *sim.Member, ops ...register.Op) *call {
	k := &call{at: m, ops: ops, began: m.LastGroup(), deadline: c.g.Now() + 10*time.Second}
	for _, op := range ops {
		k.numbers = append(k.numbers, c.history.Begin(op))
	}
	c.g.Logf("call at %s: %v", m.Name(), ops)
	k.Call = c.arrays[m].Go(context.Background(), ops...)
	m.Wake()
	c.calls = append(c.calls, k)
	return k
}

// collect records the calls that have ended, and gives up those that are late.
func (c *clients) collect() {
	c.calls = slices.DeleteFunc(c.calls, func(k *call) bool {
		if !finished(k.Call) && k.at.Up() && c.g.Now() < k.deadline {
			return false
		}
		results := k.Wait(expired)
		c.g.Logf("answer at %s: %v", k.at.Name(), results)
		if c.group == 0 && results[0].Err == nil {
			c.group = k.at.LastGroup()
		}
		for i, r := range results {
			c.record(k, k.ops[i], k.numbers[i], r)
		}
		return true
	})
}

func (c *clients) record(k *call, op register.Op, number int, r register.Result) {
	known := r.Err == nil && k.at.LastGroup() == c.group
	switch {
	case errors.Is(r.Err, register.ErrUnavailable):
		c.history.Void(number)
	case op.Kind == register.OpRead && (!known || !c.atomic && !k.final):
		c.history.Void(number) // best effort promises only that writes are in order
	case known:
		c.history.End(number, r)
		c.last[op.Index] = r.Value
		c.acked++
	case k.began != c.group && k.at.LastGroup() != c.group && c.group != 0:
		c.history.Void(number) // it began and ended in another group
	}
}

func (c *clients) check() error { return model.Registers.Check(&c.history) }
