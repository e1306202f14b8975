package sim

import (
	"bytes"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/pilha-go/pilha/internal/hashtable"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/stack"
)

// maxUnsynced is how many jobs a power failure may undo.
const maxUnsynced = 16

// TableLayer is [Disk.Layer] that also provides a table of records, in place of package
// disktable. Without sync, a crash undoes some of the latest jobs, though they were done.
func (d *Disk) TableLayer(sync bool) stack.Layer { return &mount{disk: d, table: &table{sync: sync}} }

// A table is the disk's table as jobs see it. It records how to undo their changes.
type table struct {
	*hashtable.Table
	sync     bool       // every job is synced
	synced   bool       // the present job is
	unsynced [][]func() // how to undo each job since the last sync
}

func (m *mount) onJob(j shard.Job) {
	m.jobs.add(func() func() {
		t := m.table
		t.Table = m.disk.table
		t.synced = t.sync
		tooOld := max(0, len(t.unsynced)-maxUnsynced)
		t.unsynced = append(t.unsynced[tooOld:], nil) // this job has nothing to undo yet
		j.Do(t)
		if t.synced {
			t.unsynced = nil
		}
		return func() { stack.Up(m.port, shard.Done{}) }
	})
}

// undoSome undoes a random suffix of the jobs since the last sync. It reports whether those had
// changed anything.
func (t *table) undoSome(r *rand.Rand) bool {
	kept := r.IntN(len(t.unsynced) + 1)
	lost := slices.Concat(t.unsynced[kept:]...)
	for _, undo := range slices.Backward(lost) {
		undo()
	}
	return len(lost) > 0
}

func (t *table) onUndo(undo func()) {
	job := &t.unsynced[len(t.unsynced)-1]
	*job = append(*job, undo)
}

func (t *table) remember(k shard.Key, h shard.Head) {
	k.Name = bytes.Clone(k.Name)
	value := t.Value(k, nil)
	t.onUndo(func() { t.Table.Put(k, t.Head(k), h, value) })
}

func (t *table) Put(k shard.Key, old, h shard.Head, value []byte) {
	if old != t.Head(k) {
		panic("a job has put a record over another than it says")
	}
	t.remember(k, old)
	t.Table.Put(k, old, h, value)
}

func (t *table) Clear(s shard.Span) {
	t.Scan(s, t.remember)
	t.Table.Clear(s)
}

func (t *table) SetNote(note []byte) {
	old := t.Note()
	t.onUndo(func() { t.Table.SetNote(old) })
	t.Table.SetNote(note)
}

func (t *table) Sync() { t.synced = true }

func cloneTable(t *hashtable.Table) *hashtable.Table {
	clone := &hashtable.Table{}
	t.Scan(shard.Span{Last: math.MaxUint64}, func(k shard.Key, h shard.Head) {
		clone.Put(k, shard.Head{}, h, t.Value(k, nil))
	})
	clone.SetNote(t.Note())
	return clone
}
