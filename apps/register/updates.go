package register

import (
	"errors"
	"fmt"

	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// updateSize is the size at which an update is closed. The last call may take it beyond that.
const updateSize = 48 << 10

// An updateRoute is the route over [layers.Propagation], where every replica carries out every write.
type updateRoute struct {
	port   *stack.Port
	local  *localState
	calls  *tracker
	sender *stack.Task // runs Array.send, which may be waiting for calls to end

	notMaster error     // why this replica takes no writes, or nil
	declarer  *declarer // nil without [layers.Freshness]
	restorer  *restorer // nil unless a snapshot is arriving

	// The calls that write pass through these, in this order.
	writers     []*Call              // the calls of the update that is being filled
	encoded     []byte               // their writes
	unapplied   queue.Queue[[]*Call] // the calls of each update that has been sent
	unconfirmed queue.Queue[[]*Call] // the calls of each update that has been applied

	queries  queue.Queue[[]*Call] // the calls of each query that has not been answered
	answered uint64               // the ticket of the last query that has been
}

func newUpdateRoute(p *stack.Port, local *localState, calls *tracker, sender *stack.Task) *updateRoute {
	r := &updateRoute{port: p, local: local, calls: calls, sender: sender}
	if p.Has(layers.Freshness) {
		r.declarer = newDeclarer()
	}
	stack.OnUp(p, r.onApply)
	stack.OnUp(p, r.onConfirm)
	stack.OnUp(p, r.onReadable)
	stack.OnUp(p, r.onMet)
	stack.OnUp(p, r.onExcluded)
	stack.OnUp(p, r.onRestore)
	stack.OnUp(p, func(e totalorder.Resumed) { stack.Up(p, e) }) // the registers outlast an exclusion
	stack.OnUp(p, r.onInstalled)
	stack.OnUp(p, r.onMastery)
	stack.OnDown(p, r.onSnapshot)
	return r
}

func (r *updateRoute) refusal(c *Call, kind Kind) error {
	if c.within != nil && r.declarer == nil {
		return errNoFreshness
	}
	if kind != OpRead && r.local.serving() {
		return r.notMaster
	}
	return nil
}

func (r *updateRoute) idle() bool {
	return r.unapplied.Len() == 0 && r.unconfirmed.Len() == 0 && r.queries.Len() == 0
}

func (r *updateRoute) write(c *Call) {
	r.writers = append(r.writers, c)
	for i := range c.ops {
		op := &c.ops[i]
		if op.Kind == OpRead || c.results[i].Err != nil {
			continue
		}
		start := len(r.encoded)
		r.encoded = appendWrite(r.encoded, op)
		if r.declarer != nil {
			r.declarer.add(r.local.contents, op, len(r.encoded)-start)
		}
	}
	manyParts := r.declarer != nil && len(r.declarer.parts) >= MaxOps
	if len(r.encoded) >= updateSize || manyParts {
		r.sendUpdate()
	}
}

func (r *updateRoute) sendUpdate() {
	e := layers.Update{Msg: stack.NewMessage(append([]byte(nil), r.encoded...))}
	if r.declarer != nil {
		e.Parts = r.declarer.close()
	}
	stack.Down(r.port, e)
	r.unapplied.Push(r.writers)
	r.writers = nil
	r.encoded = r.encoded[:0]
}

func (r *updateRoute) flush(readers []*Call) {
	if len(r.writers) > 0 {
		r.sendUpdate()
	}
	// A read with a bound is a demand of its own. All the others share one query.
	unbounded := readers[:0]
	for _, c := range readers {
		if c.within != nil {
			r.demand(c)
		} else {
			unbounded = append(unbounded, c)
		}
	}
	if len(unbounded) > 0 {
		r.queries.Push(unbounded)
		stack.Down(r.port, layers.Query{Ticket: r.answered + uint64(r.queries.Len())})
	}
}

// run carries out those operations of a call that have not failed.
func (r *updateRoute) run(c *Call) {
	contents := r.local.contents
	for i, op := range c.ops {
		if i%prefetchOps == 0 {
			contents.prefetch(c.ops[i:min(i+prefetchOps, len(c.ops))])
		}
		if c.results[i].Err == nil {
			c.results[i] = contents.do(op)
		}
	}
}

func (r *updateRoute) onApply(e layers.Apply) {
	var err error
	if e.Own {
		err = r.applyOwn()
	} else {
		err = r.local.contents.applyWrites(e.Msg.Bytes())
	}
	if err != nil {
		r.port.Fail(err)
	}
	r.local.publish()
}

// applyOwn runs the calls of this replica's oldest update. They hold the same writes as the
// message, and also the reads between those.
func (r *updateRoute) applyOwn() error {
	if r.unapplied.Len() == 0 {
		return errors.New("an update came back that this replica never sent")
	}
	calls := r.unapplied.Pop()
	for _, c := range calls {
		r.run(c)
	}
	r.unconfirmed.Push(calls)
	if r.declarer != nil {
		r.declarer.applied()
	}
	return nil
}

func (r *updateRoute) onConfirm(e layers.Confirm) {
	for range e.Count {
		for _, c := range r.unconfirmed.Pop() {
			r.calls.release(c)
		}
	}
	r.sender.Schedule()
}

func (r *updateRoute) onReadable(e layers.Readable) {
	var refusal error
	if e.Refused {
		refusal = refuse(r.local.status)
	}
	for ; r.answered < e.Ticket; r.answered++ {
		for _, c := range r.queries.Pop() {
			r.answerRead(c, refusal)
		}
	}
	r.sender.Schedule()
}

// answerRead ends a call that only reads: with the refusal if there is one, and otherwise with the
// local values.
func (r *updateRoute) answerRead(c *Call, refusal error) {
	for i := range c.results {
		if c.results[i].Err == nil {
			c.results[i].Err = refusal
		}
	}
	r.run(c)
	r.calls.release(c)
}

func (r *updateRoute) onInstalled(e view.Installed) {
	if err := r.local.allocate(e.View.Settings); err != nil {
		r.port.Fail(err)
	}
	stack.Up(r.port, e)
}

func (r *updateRoute) onMastery(m layers.Mastery) {
	r.notMaster = nil
	if !m.Own {
		r.notMaster = fmt.Errorf("%w: this replica takes no writes; send them to the master, %s",
			ErrUnavailable, m.Master.Name)
	}
	stack.Up(r.port, m)
}

// onExcluded gives up the writes under way. The layer below answers the reads.
func (r *updateRoute) onExcluded(e view.Excluded) {
	r.restorer = nil
	if r.declarer != nil {
		r.declarer = newDeclarer()
	}
	r.local.setStatus(view.Status{Reason: errExcluded.Error()})
	r.failAll(&r.unconfirmed, errExcluded)
	r.failAll(&r.unapplied, errExcluded)
	r.sender.Schedule()
	stack.Up(r.port, e)
}

func (r *updateRoute) failAll(updates *queue.Queue[[]*Call], cause error) {
	for updates.Len() > 0 {
		for _, c := range updates.Pop() {
			r.calls.fail(c, cause)
		}
	}
}

func (r *updateRoute) onSnapshot(s totalorder.Snapshot) {
	s.State = r.local.contents.snapshot()
	s.Size = r.local.contents.snapshotSize()
	stack.Down(r.port, s)
}

func (r *updateRoute) onRestore(e totalorder.Restore) {
	if e.First {
		r.restorer = &restorer{contents: newContents(r.local.contents.size)}
	}
	if err := r.restorer.write(e.Data, e.Last); err != nil {
		r.port.Fail(fmt.Errorf("the donor's snapshot: %w", err))
		return
	}
	if e.Last {
		r.local.contents = r.restorer.contents
		r.restorer = nil
		r.local.publish()
	}
}
