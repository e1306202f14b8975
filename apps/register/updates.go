package register

import (
	"errors"
	"fmt"
	"slices"

	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// updateSize is where an update is closed. One call may pass it.
const updateSize = 48 << 10

// updates is the route over [layers.Propagation]: every replica carries out every write.
type updates struct {
	*Array
	writers   []*Call // of the update that is being filled
	scratch   []byte
	notMaster error     // why it takes no writes, or nil
	declared  *declarer // nil without [layers.Freshness]
	restoring *restorer

	unapplied queue.Queue[[]*Call] // the calls of each update that was sent
	applied   queue.Queue[[]*Call] // and of each that waits to be confirmed
	reading   queue.Queue[[]*Call] // and of each query
	answered  uint64               // the ticket before the first of reading
}

func attachUpdates(a *Array) *updates {
	u, p := &updates{Array: a}, a.port
	if p.Has(layers.Freshness) {
		u.declared = &declarer{ahead: map[int]foreseen{}}
	}
	stack.OnUp(p, u.onApply)
	stack.OnUp(p, u.onConfirm)
	stack.OnUp(p, u.onReadable)
	stack.OnUp(p, u.onMet)
	stack.OnUp(p, u.onExcluded)
	stack.OnUp(p, u.onRestore)
	stack.OnUp(p, func(e totalorder.Resumed) { stack.Up(p, e) }) // the registers outlast an exclusion
	stack.OnUp(p, func(e view.Installed) {
		a.size(e.View.Settings)
		stack.Up(p, e)
	})
	stack.OnUp(p, func(m layers.Mastery) {
		if u.notMaster = nil; !m.Own {
			u.notMaster = fmt.Errorf("%w: this replica takes no writes; send them to the master, %s", ErrUnavailable, m.Master.Name)
		}
		stack.Up(p, m)
	})
	stack.OnDown(p, func(s totalorder.Snapshot) {
		s.State, s.Size = a.contents.snapshot(), a.contents.snapshotSize()
		stack.Down(p, s)
	})
	return u
}

func (u *updates) screen(c *Call, kind Kind) error {
	switch {
	case c.within != nil && u.declared == nil:
		return errNoFreshness
	case kind != OpRead && u.status.State == view.Serving:
		return u.notMaster
	}
	return nil
}

func (u *updates) idle() bool { return u.unapplied.Len()+u.applied.Len()+u.reading.Len() == 0 }

func (u *updates) write(c *Call) {
	u.writers = append(u.writers, c)
	for i := range c.ops {
		if op, before := &c.ops[i], len(u.scratch); op.Kind != OpRead && c.results[i].Err == nil {
			if u.scratch = appendWrite(u.scratch, op); u.declared != nil {
				u.declared.add(u.contents, op, len(u.scratch)-before)
			}
		}
	}
	if len(u.scratch) >= updateSize || u.declared != nil && len(u.declared.parts) >= MaxOps {
		u.flush(nil)
	}
}

func (u *updates) flush(readers []*Call) {
	if len(u.writers) > 0 {
		e := layers.Update{Msg: stack.NewMessage(append([]byte(nil), u.scratch...))}
		if u.declared != nil {
			e.Parts = u.declared.close()
		}
		stack.Down(u.port, e)
		u.unapplied.Push(u.writers)
		u.writers, u.scratch = nil, u.scratch[:0]
	}
	if readers = slices.DeleteFunc(readers, u.demand); len(readers) > 0 {
		u.reading.Push(readers)
		stack.Down(u.port, layers.Query{Ticket: u.answered + uint64(u.reading.Len())})
	}
}

// run carries out those operations of a call that have not failed.
func (u *updates) run(c *Call) {
	for i, op := range c.ops {
		if c.results[i].Err == nil {
			c.results[i] = u.contents.do(op)
		}
	}
}

func (u *updates) onApply(e layers.Apply) {
	if e.Own && u.unapplied.Len() == 0 {
		u.port.Fail(errors.New("an update came back that this replica never sent"))
	} else if e.Own {
		// The calls hold the same writes as the message, with their reads between.
		calls := u.unapplied.Pop()
		for _, c := range calls {
			u.run(c)
		}
		if u.applied.Push(calls); u.declared != nil {
			u.declared.applied()
		}
	} else if err := u.contents.applyWrites(e.Msg.Bytes()); err != nil {
		u.port.Fail(err)
	}
	u.publish()
}

func (u *updates) onConfirm(e layers.Confirm) {
	for range e.Count {
		for _, c := range u.applied.Pop() {
			u.release(c)
		}
	}
	u.sender.Schedule()
}

func (u *updates) onReadable(e layers.Readable) {
	var refusal error
	if e.Refused {
		refusal = refuse(u.status)
	}
	for ; u.answered < e.Ticket; u.answered++ {
		for _, c := range u.reading.Pop() {
			u.read(c, refusal)
		}
	}
	u.sender.Schedule()
}

func (u *updates) read(c *Call, refusal error) {
	for i := range c.results {
		if c.results[i].Err == nil {
			c.results[i].Err = refusal
		}
	}
	u.run(c)
	u.release(c)
}

func (u *updates) onExcluded(e view.Excluded) {
	if u.restoring = nil; u.declared != nil {
		u.declared = &declarer{ahead: map[int]foreseen{}}
	}
	u.setStatus(view.Status{Reason: errExcluded.Error()})
	for _, q := range []*queue.Queue[[]*Call]{&u.applied, &u.unapplied} {
		for q.Len() > 0 {
			for _, c := range q.Pop() {
				u.fail(c, errExcluded)
			}
		}
	}
	u.sender.Schedule()
	stack.Up(u.port, e)
}

func (u *updates) onRestore(e totalorder.Restore) {
	if e.First {
		u.restoring = &restorer{contents: newContents(u.contents.size)}
	}
	if err := u.restoring.write(e.Data, e.Last); err != nil {
		u.port.Fail(fmt.Errorf("the donor's snapshot: %w", err))
		return
	}
	if e.Last {
		u.contents, u.restoring = u.restoring.contents, nil
		u.publish()
	}
}
