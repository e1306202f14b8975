package repair

import (
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/stack"
)

// A jobQueue is how handlers get at the table. The layer below may run a job on another
// goroutine, so handlers read only what a finished job has copied out for them.
type jobQueue struct {
	port    *stack.Port
	table   *trackedTable // nil until the number of partitions is known
	pending queue.Queue[*job]

	// These are the table's, as the last finished job left them.
	census shard.Census
	marks  watermarks
}

type job struct {
	then   func()
	census shard.Census
	marks  watermarks
}

// do has work done on the table, and afterwards runs then, which may be nil, as a handler. Jobs
// are done in order, and their handlers run in the same order.
func (q *jobQueue) do(work func(*trackedTable), then func()) {
	j := &job{then: then}
	q.pending.Push(j)
	tracked := q.table
	stack.Down(q.port, shard.Job{Do: func(table shard.Table) {
		tracked.Table = table
		work(tracked)
		j.census = tracked.census
		j.marks = tracked.marks
	}})
}

func (q *jobQueue) onDone(shard.Done) {
	j := q.pending.Pop()
	if j.census != q.census {
		stack.Up(q.port, j.census)
	}
	q.census = j.census
	q.marks = j.marks
	if j.then != nil {
		j.then()
	}
}
