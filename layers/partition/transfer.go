package partition

import (
	"slices"

	"github.com/pilha-go/pilha/view"
)

// A transfer is a copy of a partition that this server must get from a peer, or send to it.
type transfer struct {
	peer   view.ID
	ticket uint64 // zero unless it is under way
	failed bool   // it is tried again after the next tick
	done   bool
}

// isDue reports whether the transfer should be started.
func (t *transfer) isDue() bool { return t.ticket == 0 && !t.done && !t.failed }

// transfers are the copies of one partition in one direction.
type transfers []transfer

func (ts *transfers) add(peer view.ID) { *ts = append(*ts, transfer{peer: peer}) }

// with returns the transfer with a peer, or nil.
func (ts *transfers) with(peer view.ID) *transfer {
	i := slices.IndexFunc(*ts, func(t transfer) bool { return t.peer == peer })
	if i < 0 {
		return nil
	}
	return &(*ts)[i]
}

func (ts *transfers) remove(peer view.ID) {
	*ts = slices.DeleteFunc(*ts, func(t transfer) bool { return t.peer == peer })
}

func (ts *transfers) removeDone() {
	*ts = slices.DeleteFunc(*ts, func(t transfer) bool { return t.done })
}

// end records the outcome of the transfer with a ticket, and reports whether there is one.
func (ts *transfers) end(ticket uint64, ok bool) bool {
	i := slices.IndexFunc(*ts, func(t transfer) bool { return t.ticket == ticket })
	if i < 0 {
		return false
	}
	t := &(*ts)[i]
	t.ticket = 0
	t.done = ok
	t.failed = !ok
	return true
}

// retryFailed makes the failed transfers due again, and returns how many there were.
func (ts *transfers) retryFailed() (n int) {
	for i := range *ts {
		if t := &(*ts)[i]; t.failed {
			t.failed = false
			n++
		}
	}
	return n
}
