package sim

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"

	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

// A mount is a disk's layer in one process.
type mount struct {
	disk                  *Disk
	node                  *Node
	port                  *stack.Port
	table                 *table // or nil
	commits, chunks, jobs requestQueue
	writes                int
}

func (m *mount) Spec() stack.Spec {
	spec := stack.Spec{Name: "disk", Provides: []stack.Guarantee{layers.Storage}, Local: true}
	if m.table != nil {
		spec.Provides = append(spec.Provides, shard.Tables)
	}
	return spec
}

func (m *mount) Attach(p *stack.Port) error {
	d := m.disk
	if d.mount != nil && d.mount.node.up {
		return fmt.Errorf("%s is using disk %s", d.mount.node.Name(), d.name)
	}
	d.mount = m
	m.port = p
	m.commits.mount = m
	m.chunks.mount = m
	m.jobs.mount = m
	p.OnStart(m.start)
	p.OnStop(m.losePower)
	if m.table != nil {
		stack.OnDown(p, m.onJob)
	}
	stack.OnDown(p, func(c layers.Commit) {
		m.writes++
		m.commits.add(func() func() {
			d.commit(c)
			return func() { stack.Up(p, layers.Committed{}) }
		})
	})
	stack.OnDown(p, func(w layers.WriteChunk) {
		m.writes++
		m.chunks.add(func() func() {
			if err := d.write(w); err != nil {
				return func() { p.Fail(err) }
			}
			return func() { stack.Up(p, layers.ChunkWritten{}) }
		})
	})
	stack.OnDown(p, func(r layers.ReadChunk) {
		m.chunks.add(func() func() {
			f := d.files[r.File]
			if f == nil || !f.synced || r.Index >= uint64(len(f.chunks)) {
				return func() { p.Fail(fmt.Errorf("there is no chunk %d of file %d", r.Index, r.File)) }
			}
			return func() { stack.Up(p, layers.ChunkRead{Data: f.chunks[r.Index]}) }
		})
	})
	stack.OnDown(p, func(r layers.RemoveFile) {
		m.chunks.add(func() func() {
			delete(d.files, r.File)
			return func() {}
		})
	})
	return nil
}

func (m *mount) start() error {
	d := m.disk
	e := layers.Mounted{Place: "disk " + d.name}
	for _, key := range slices.Sorted(maps.Keys(d.records)) {
		e.Records = append(e.Records, layers.Record{Key: key, Value: bytes.Clone(d.records[key])})
	}
	for _, number := range slices.Sorted(maps.Keys(d.files)) {
		e.Files = append(e.Files, layers.File{Number: number, Chunks: uint64(len(d.files[number].chunks))})
	}
	stack.Up(m.port, e)
	return nil
}

// losePower leaves the disk as a power failure would.
func (m *mount) losePower() {
	d := m.disk
	r := d.sim.rand
	for _, q := range []*requestQueue{&m.commits, &m.chunks} {
		q.finishSome(r)
		if q.waiting.Len() > 0 {
			m.port.Log().Debug("unsynced writes were lost", "event", logevent.DiskWritesLost)
		}
		q.waiting = queue.Queue[request]{}
	}
	if m.table != nil {
		m.jobs.finishSome(r)
		undone := m.table.undoSome(r)
		if undone {
			m.port.Log().Debug("changes to the table were undone", "event", logevent.DiskChangesUndone)
		}
	}
	for _, number := range slices.Sorted(maps.Keys(d.files)) {
		if f := d.files[number]; !f.synced {
			f.chunks = f.chunks[:r.IntN(len(f.chunks)+1)]
		}
	}
}

// A request changes or reads the disk. It returns its answer, which runs as a handler.
type request func() (answer func())

// A requestQueue carries out one kind of request in order, each after a delay.
type requestQueue struct {
	mount   *mount
	waiting queue.Queue[request]
	busy    bool // the end of a batch is scheduled
}

func (q *requestQueue) add(r request) {
	q.waiting.Push(r)
	q.work()
}

// work schedules all the requests that are waiting, as one batch.
func (q *requestQueue) work() {
	d := q.mount.disk
	count := q.waiting.Len()
	if q.busy || d.stalled || count == 0 {
		return
	}
	q.busy = true
	d.sim.After(d.sim.Between(d.latency/10, d.latency), func() {
		q.busy = false
		if d.stalled || !q.mount.node.up {
			return
		}
		for range count {
			do := q.waiting.Pop()
			answer := do()
			q.mount.node.input(answer)
		}
		q.work()
	})
}

// finishSome carries out a random prefix of the waiting requests, and answers none of them.
func (q *requestQueue) finishSome(r *rand.Rand) {
	for range r.IntN(q.waiting.Len() + 1) {
		do := q.waiting.Pop()
		do()
	}
}
