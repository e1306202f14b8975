package kv

import (
	"slices"

	"github.com/pilha-go/pilha/view"
)

// maxRefusals is how often a CAS is tried again. Any orderly change of master is over by then.
const maxRefusals = 20

// A request is the tasks of a call that go to one master in one round.
type request struct {
	call    *Call
	master  view.ID
	indexes []int32 // into the call's tasks and results
}

// requestFor returns the request that goes to a master, or nil.
func requestFor(requests []*request, master view.ID) *request {
	for _, r := range requests {
		if r.master == master {
			return r
		}
	}
	return nil
}

// noteAnswered acts on the status that the master has given each task.
func (r *request) noteAnswered() {
	for _, i := range r.indexes {
		t := &r.call.tasks[i]
		switch t.status {
		case pending:
			t.forced = t.kind.writes() && !t.resent
		case deferred:
			r.call.failTask(int(i), ErrDeferred)
		case uncertain:
			r.call.failTask(int(i), errLostRead)
		}
	}
}

// noteRefused leaves the tasks for a later round. Only a CAS is given up, after maxRefusals.
func (r *request) noteRefused() {
	c := r.call
	c.mustWait = true
	isCAS := func(i int32) bool { return c.tasks[i].kind == OpCAS }
	if !slices.ContainsFunc(r.indexes, isCAS) {
		return
	}
	if c.refusals < maxRefusals {
		c.refusals++
		return
	}
	for _, i := range r.indexes {
		if isCAS(i) {
			c.failTaskIfPending(int(i), errChanging)
		}
	}
}

// noteMasterLost prepares the tasks for another master. The request's writes may have taken effect,
// so its tasks keep their stamps, which makes them the same writes. A forced write cannot be resent.
func (r *request) noteMasterLost() {
	c := r.call
	anyWrite := slices.ContainsFunc(r.indexes, func(i int32) bool { return c.tasks[i].kind.writes() })
	for _, i := range r.indexes {
		t := &c.tasks[i]
		if anyWrite {
			t.resent = true
		}
		if t.forced {
			c.failTaskIfPending(int(i), errLost)
		}
	}
}
