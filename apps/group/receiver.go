package group

import (
	"time"

	"github.com/pilha-go/pilha/internal/goroutine"
)

const (
	// Looking up a goroutine takes as long as receiving ten messages. So a busy Receive does it only
	// once in lookupEvery, and saves up maxLookups of them while it is quiet.
	lookupEvery = 2 * time.Millisecond
	maxLookups  = 16
	// keptLookups of those are kept for when the caller seems to have changed.
	keptLookups = maxLookups / 2
)

// A receiver knows which goroutine has last called Receive. Of several that take turns, it may name an
// earlier one. The endpoint's lock guards it.
type receiver struct {
	id       goroutine.ID
	hint     uintptr   // at the last lookup
	lookups  int       // that may be made now
	refilled time.Time // by the stack's clock
}

// noteCaller is called by Receive.
func (r *receiver) noteCaller() {
	hint := goroutine.Hint()
	seemsNew := hint != r.hint && r.lookups > 0
	if seemsNew || r.lookups > keptLookups {
		r.lookups--
		r.hint = hint
		r.id = goroutine.Current()
	}
}

func (r *receiver) isCaller() bool { return r.id != 0 && r.id == goroutine.Current() }

// refill allows the lookups that have fallen due.
func (r *receiver) refill(now time.Time) {
	due := min(now.Sub(r.refilled)/lookupEvery, maxLookups)
	if due > 0 {
		r.lookups = min(r.lookups+int(due), maxLookups)
		r.refilled = now
	}
}
