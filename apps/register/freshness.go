package register

import (
	"context"
	"fmt"
	"slices"

	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

var errNoFreshness = fmt.Errorf("%w: only a lazy replica can bound how stale a read is", ErrSyntax)

// SubmitWithin is like [Array.Submit] for a read, but bounds how stale the registers may be at the
// time when the read begins. It needs [layers.Freshness], under which a plain read has no bound.
// The replica first applies as few pending writes as will meet the bound. A replica that cannot
// know how stale it is gives [ErrUnavailable].
func (a *Array) SubmitWithin(ctx context.Context, within layers.Staleness, indexes ...int) *Call {
	return a.start(ctx, boundedRead(within, indexes))
}

// ReadWithin calls [Array.SubmitWithin], waits, and returns the values.
func (a *Array) ReadWithin(ctx context.Context, within layers.Staleness, indexes ...int) ([]int64, error) {
	values := make([]int64, len(indexes))
	for i, r := range a.SubmitWithin(ctx, within, indexes...).Wait(ctx) {
		if r.Err != nil {
			return nil, r.Err
		}
		values[i] = r.Value
	}
	return values, nil
}

// RefreshCost returns how many pending writes the replica would have to apply for such a read.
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
	return layers.Staleness{
		Versions: clone(w.Versions),
		Age:      clone(w.Age),
		Delta:    clone(w.Delta),
		Elements: clone(w.Elements),
	}
}

func clone[T ~int | ~int64 | ~uint64](p *T) *T {
	if p == nil {
		return nil
	}
	return new(*p)
}

// demand sends down a read that has a bound.
func (r *updateRoute) demand(c *Call) {
	if c.quote && !r.local.serving() {
		// The replica would look cheap, since it does not count the writes that it has missed.
		r.answerRead(c, refuse(r.local.status))
		return
	}
	ticket := r.calls.issueTicket(c)
	d := layers.Demand{Ticket: ticket, Within: *c.within, Quote: c.quote}
	for i, op := range c.ops {
		if c.results[i].Err == nil {
			d.Keys = append(d.Keys, uint64(op.Index))
		}
	}
	stack.Down(r.port, d)
}

func (r *updateRoute) onMet(m layers.Met) {
	var refusal error
	if m.Refusal != "" {
		refusal = fmt.Errorf("%w: %s", ErrUnavailable, m.Refusal)
	}
	for _, c := range r.calls.redeem(m.Ticket) {
		c.cost = m.Cost
		r.answerRead(c, refusal)
	}
}

// A declarer tells [layers.Freshness] what each of the master's writes does to its register. It can
// predict that before the write is applied, since no other replica writes.
type declarer struct {
	parts     []layers.Part              // one for each write of the update that is being filled
	touches   []layers.Touch             // the memory for those parts
	sent      queue.Queue[[]layers.Part] // the parts of each update that is sent and not applied
	predicted map[int]prediction         // the registers that have writes which are not applied
}

func newDeclarer() *declarer { return &declarer{predicted: map[int]prediction{}} }

// A prediction is what a register will hold once its outstanding writes have been applied.
type prediction struct {
	value  int64
	writes int
}

// add declares a write, which takes size bytes of the update.
func (d *declarer) add(c *contents, op *Op, size int) {
	before, known := d.predicted[op.Index]
	if !known {
		before.value = c.get(op.Index)
	}
	after := op.applyTo(before.value).Value
	d.touches = append(d.touches, layers.Touch{Key: uint64(op.Index), Before: before.value, After: after})
	touch := slices.Clip(d.touches[len(d.touches)-1:])
	d.parts = append(d.parts, layers.Part{Size: size, Touches: touch})
	d.predicted[op.Index] = prediction{value: after, writes: before.writes + 1}
}

// close returns the parts of the update that is being sent.
func (d *declarer) close() []layers.Part {
	parts := d.parts
	d.sent.Push(parts)
	d.parts, d.touches = nil, nil
	return parts
}

// applied records that the oldest update that was sent has been applied.
func (d *declarer) applied() {
	for _, part := range d.sent.Pop() {
		index := int(part.Touches[0].Key)
		p := d.predicted[index]
		p.writes--
		if p.writes > 0 {
			d.predicted[index] = p
		} else {
			delete(d.predicted, index)
		}
	}
}
