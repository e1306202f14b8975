package register

import (
	"context"
	"fmt"
	"slices"

	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

var errNoFreshness = fmt.Errorf("%w: only a lazy replica can bound how stale a read is", ErrSyntax)

// SubmitWithin is [Array.Submit] for a read of registers that may be only so stale, as of its beginning.
// It needs [layers.Freshness], under which a plain read has no bound. The replica first applies
// as little as will do; one that cannot know how stale it is gives [ErrUnavailable].
func (a *Array) SubmitWithin(ctx context.Context, within layers.Staleness, indexes ...int) *Call {
	return a.start(ctx, boundedRead(within, indexes))
}

// ReadWithin returns the values of a [Array.SubmitWithin].
func (a *Array) ReadWithin(ctx context.Context, within layers.Staleness, indexes ...int) ([]int64, error) {
	values := make([]int64, len(indexes))
	for i, r := range a.SubmitWithin(ctx, within, indexes...).Wait(ctx) {
		if values[i] = r.Value; r.Err != nil {
			return nil, r.Err
		}
	}
	return values, nil
}

// RefreshCost returns how many of the writes that it holds back the replica would apply for that read.
func (a *Array) RefreshCost(ctx context.Context, within layers.Staleness, indexes ...int) (int, error) {
	c := boundedRead(within, indexes)
	c.quote = true
	for _, r := range a.start(ctx, c).Wait(ctx) {
		if r.Err != nil {
			return 0, r.Err
		}
	}
	return c.cost, nil
}

func boundedRead(w layers.Staleness, indexes []int) *Call {
	c := &Call{within: new(cloneBounds(w))}
	for _, index := range indexes {
		c.ops = append(c.ops, Op{Index: index})
	}
	return c
}

func cloneBounds(w layers.Staleness) layers.Staleness {
	return layers.Staleness{Versions: clone(w.Versions), Age: clone(w.Age), Delta: clone(w.Delta), Elements: clone(w.Elements)}
}

func clone[T ~int | ~int64 | ~uint64](p *T) *T {
	if p == nil {
		return nil
	}
	return new(*p)
}

// demand takes a read if it has a bound.
func (u *updates) demand(c *Call) bool {
	if c.within == nil {
		return false
	}
	if c.quote && u.status.State != view.Serving { // it would look cheap for what it has missed
		u.read(c, refuse(u.status))
		return true
	}
	d := layers.Demand{Ticket: u.await(c), Within: *c.within, Quote: c.quote}
	for i, op := range c.ops {
		if c.results[i].Err == nil {
			d.Keys = append(d.Keys, uint64(op.Index))
		}
	}
	stack.Down(u.port, d)
	return true
}

func (u *updates) onMet(m layers.Met) {
	var refusal error
	if m.Refusal != "" {
		refusal = fmt.Errorf("%w: %s", ErrUnavailable, m.Refusal)
	}
	for _, c := range u.collect(m.Ticket) {
		c.cost = m.Cost
		u.read(c, refusal)
	}
}

// A declarer says what each of the master's writes does. It can tell beforehand, since nobody
// else writes.
type declarer struct {
	parts   []layers.Part
	touches []layers.Touch
	sent    queue.Queue[[]layers.Part]
	ahead   map[int]foreseen // the registers with writes that are sent and not applied
}

type foreseen struct {
	value  int64
	writes int
}

func (d *declarer) add(c *contents, op *Op, size int) {
	f, known := d.ahead[op.Index]
	if !known {
		f.value = c.get(op.Index)
	}
	after := op.on(f.value).Value
	d.touches = append(d.touches, layers.Touch{Key: uint64(op.Index), Before: f.value, After: after})
	d.parts = append(d.parts, layers.Part{Size: size, Touches: slices.Clip(d.touches[len(d.touches)-1:])})
	d.ahead[op.Index] = foreseen{after, f.writes + 1}
}

func (d *declarer) close() []layers.Part {
	parts := d.parts
	d.sent.Push(parts)
	d.parts, d.touches = nil, nil
	return parts
}

// applied is for the oldest update that was sent.
func (d *declarer) applied() {
	for _, p := range d.sent.Pop() {
		index := int(p.Touches[0].Key)
		if f := d.ahead[index]; f.writes > 1 {
			d.ahead[index] = foreseen{f.value, f.writes - 1}
		} else {
			delete(d.ahead, index)
		}
	}
}
