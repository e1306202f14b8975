package kv

import "github.com/pilha-go/pilha/internal/shard"

// A taskStatus is what a master has made of a task. Replies carry these numbers.
type taskStatus uint8

const (
	pending   taskStatus = iota // it is not done, and goes in the next round
	ended                       // its result is final
	deferred                    // it is not done, since the call has read enough
	uncertain                   // it may have been done before, and cannot be done again
)

// A task is an operation on its way through the store.
//
// A write carries its coordinator's stamp. If its master is lost, the write is resent with the
// same stamp. So it is one and the same write, however often and however late it is done.
//
// A write may find a newer record, which can be from a faster clock. It then comes back to the
// coordinator and goes again as forced, and the master gives it a version above that record's. A
// forced write is a new write each time that it is done, so it is never resent. A CAS is forced
// from the start.
type task struct {
	kind       Kind
	status     taskStatus
	resent     bool // it was sent, with a write, to a master that was lost
	forced     bool
	maxRead    int32 // see [Op].MaxRead; it is not sent to another server
	key        shard.Key
	value, old []byte
	stamp      uint64
}

func newTask(op *Op) task {
	return task{
		kind:    op.Kind,
		forced:  op.Kind == OpCAS,
		maxRead: int32(min(op.MaxRead, MaxValue)),
		key:     shard.KeyOf(op.Key),
		value:   op.Value,
		old:     op.Old,
	}
}

// isTooLarge reports whether the caller wants to make room before it reads a value of that size.
func (t *task) isTooLarge(size int) bool { return t.maxRead > 0 && size > int(t.maxRead) }
