package simulated

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/tests/internal/model"
	"github.com/pilha-go/pilha/view"
)

// expired is a context that has been cancelled, so a wait on it returns what there is at once.
var expired = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

func closed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

func finished(c *register.Call) bool { return closed(c.Done()) }

// clients make random calls on random replicas, and keep their history.
type clients struct {
	g      *sim.Group
	arrays map[*sim.Member]*register.Array
	atomic bool
	keys   int

	history sim.History[register.Op, register.Result]
	group   view.GroupID // the history is of that group alone
	calls   []*call
	serial  int64
	last    map[int]int64 // a recent value of each register, for CAS to try

	begun  int           // operations so far
	states map[state]int // the first operation whose result shows each
	stale  []staleRead
}

// A state is a register and a value that it has held.
type state struct {
	index int
	value int64
}

// A staleRead is a best-effort read, which may return any earlier state.
type staleRead struct {
	state
	number     int // in the history
	begunAtEnd int // how many operations had begun when it ended
}

type call struct {
	*register.Call
	at       *sim.Member
	ops      []register.Op
	numbers  []int // in the history
	deadline time.Duration
	final    bool         // it comes after all writes, so even a best-effort read must be fresh
	began    view.GroupID // the group that its process was in at the start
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
		c.begun++
	}
	c.g.Logf("call %d at %s: %v", k.numbers[0], m.Name(), opList(ops))
	k.Call = c.arrays[m].Submit(context.Background(), ops...)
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
		c.g.Logf("answer %d at %s: %v", k.numbers[0], k.at.Name(), resultList(results))
		if c.group == 0 && results[0].Err == nil {
			c.group = k.at.LastGroup()
		}
		for i, r := range results {
			c.record(k, k.ops[i], k.numbers[i], r)
		}
		return true
	})
}

// record enters the result of one operation in the history. If it does not, the outcome stays unknown.
func (c *clients) record(k *call, op register.Op, number int, r register.Result) {
	known := r.Err == nil && k.at.LastGroup() == c.group
	beganElsewhere := c.group != 0 && k.began != 0 && k.began != c.group
	switch {
	case errors.Is(r.Err, register.ErrUnavailable):
		c.history.Void(number)
	case op.Kind == register.OpRead && !known:
		c.history.Void(number)
	case op.Kind == register.OpRead && !c.atomic && !k.final:
		c.history.End(number, r)
		c.history.Backdate(number)
		c.stale = append(c.stale, staleRead{state{op.Index, r.Value}, number, c.begun})
	case known:
		c.history.End(number, r)
		c.last[op.Index] = r.Value
		if first, ok := c.states[state{op.Index, r.Value}]; !ok || number < first {
			c.states[state{op.Index, r.Value}] = number
		}
	case beganElsewhere && k.at.LastGroup() != c.group:
		// It began and ended in another group. One that began before its process
		// had joined may have been applied in the first, and stays unknown.
		c.history.Void(number)
	}
}

// check holds the history against the model. It first drops each stale read whose value another
// call has shown: stale reads all overlap, and Porcupine would try every subset of them.
func (c *clients) check() error {
	for _, r := range c.stale {
		if first, ok := c.states[r.state]; r.value == 0 || ok && first < r.begunAtEnd {
			c.history.Void(r.number)
		} else {
			c.states[r.state] = r.begunAtEnd - 1 // this read stays, and shows the value for later ones
		}
	}
	return model.Registers.Check(&c.history)
}

// opList and resultList print briefly, for the trace.
type (
	opList     []register.Op
	resultList []register.Result
)

func (ops opList) String() string {
	var parts []string
	for _, op := range ops {
		parts = append(parts, [...]string{
			register.OpRead:  fmt.Sprintf("r%d", op.Index),
			register.OpWrite: fmt.Sprintf("r%d=%d", op.Index, op.Value),
			register.OpAdd:   fmt.Sprintf("r%d+=%d", op.Index, op.Value),
			register.OpCAS:   fmt.Sprintf("r%d=%d if %d", op.Index, op.Value, op.Old),
		}[op.Kind])
	}
	return strings.Join(parts, ", ")
}

func (results resultList) String() string {
	var parts []string
	for _, r := range results {
		part := strconv.FormatInt(r.Value, 10)
		if r.Err != nil {
			part, _, _ = strings.Cut(r.Err.Error(), ":")
		}
		parts = append(parts, part)
	}
	return strings.Join(parts, ", ")
}
