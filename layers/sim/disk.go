package sim

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"maps"
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/hashtable"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

// A Disk is simulated storage, which outlives the processes that use it. A crash
// is a power failure: of the commits that were not acknowledged, only a random
// prefix stays, and of a file that was not finished, a random part.
type Disk struct {
	sim      *Sim
	name     string
	records  map[uint64][]byte
	files    map[uint64]*file
	table    *hashtable.Table
	latency  time.Duration
	stalled  bool
	identity uint64 // of the server that it holds, as that has last said; or zero
	mount    *mount // the latest
}

type file struct {
	chunks [][]byte
	synced bool
}

// Disk returns the disk of that name, which is empty at first.
func (s *Sim) Disk(name string) *Disk {
	if s.disks[name] == nil {
		s.disks[name] = &Disk{sim: s, name: name, records: map[uint64][]byte{}, files: map[uint64]*file{}, table: &hashtable.Table{}, latency: time.Millisecond}
	}
	return s.disks[name]
}

// Layer returns a layer that provides [layers.Storage] from the disk to one
// process, in place of package disk.
func (d *Disk) Layer() stack.Layer { return &mount{disk: d} }

// Slow sets the longest that a request takes, which is 1 ms at first.
func (d *Disk) Slow(latency time.Duration) {
	d.sim.Logf("disk %s takes %v", d.name, latency)
	d.latency = latency
}

// Stall has the disk answer nothing, or go on again.
func (d *Disk) Stall(on bool) {
	if d.stalled != on {
		d.sim.Logf("disk %s stalled %v", d.name, on)
	}
	if d.stalled = on; d.mount != nil {
		d.mount.commits.work()
		d.mount.chunks.work()
		d.mount.jobs.work()
	}
}

// Wipe empties the disk, and crashes a process that is using it.
func (d *Disk) Wipe() { d.CopyFrom(&Disk{name: "nothing", table: &hashtable.Table{}}) }

// CopyFrom replaces all that the disk holds by what another does, and crashes a
// process that is using it.
func (d *Disk) CopyFrom(o *Disk) {
	if d.mount != nil {
		d.mount.node.Crash()
	}
	d.sim.Logf("disk %s now holds %s", d.name, o.name)
	d.records, d.files = map[uint64][]byte{}, map[uint64]*file{}
	maps.Copy(d.records, o.records)
	d.table, d.identity = cloneTable(o.table), o.identity
	for number, f := range o.files {
		d.files[number] = &file{slices.Clone(f.chunks), f.synced}
	}
}

// Create gives the disk its first contents, as disk.Create does.
func (d *Disk) Create(fill func(write func(layers.WriteChunk) error) (layers.Commit, error)) error {
	c, err := fill(d.write)
	d.commit(c)
	return err
}

// Size returns how many bytes the disk holds.
func (d *Disk) Size() (size int) {
	for _, value := range d.records {
		size += len(value)
	}
	for _, f := range d.files {
		for _, data := range f.chunks {
			size += len(data)
		}
	}
	return size
}

// Writes returns how many commits and chunks its latest process has asked for.
func (d *Disk) Writes() int { return d.mount.writes }

func (d *Disk) commit(c layers.Commit) {
	for _, span := range c.Erase {
		maps.DeleteFunc(d.records, func(key uint64, _ []byte) bool { return span.First <= key && key <= span.Last })
	}
	for _, r := range c.Put {
		d.records[r.Key] = r.Value
		if d.sim.cfg.TraceFrames {
			d.sim.Logf("record %s %d %08x", d.name, r.Key, crc32.ChecksumIEEE(r.Value))
		}
	}
}

func (d *Disk) write(w layers.WriteChunk) error {
	if w.Index == 0 {
		d.files[w.File] = &file{}
	}
	f := d.files[w.File]
	if f == nil || f.synced || w.Index != uint64(len(f.chunks)) || len(w.Data) > layers.MaxChunk || len(w.Data) < layers.MaxChunk && !w.Last {
		return fmt.Errorf("chunk %d of file %d is out of turn, or has the wrong size", w.Index, w.File)
	}
	f.chunks, f.synced = append(f.chunks, w.Data), w.Last
	return nil
}

// A mount is a disk's layer in one process.
type mount struct {
	disk                  *Disk
	node                  *Node
	port                  *stack.Port
	table                 *table // or nil
	commits, chunks, jobs lane
	writes                int
}

// A lane carries requests out in order.
type lane struct {
	mount   *mount
	waiting queue.Queue[func() (answer func())]
	busy    bool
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
	m.port, m.commits.mount, m.chunks.mount, m.jobs.mount, d.mount = p, m, m, m, m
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

func (m *mount) losePower() {
	d, r := m.disk, m.disk.sim.rand
	for _, k := range []*lane{&m.commits, &m.chunks} {
		for range r.IntN(k.waiting.Len() + 1) {
			k.waiting.Pop()()
		}
		if k.waiting.Len() > 0 {
			m.port.Log().Debug("unsynced writes were lost")
		}
		k.waiting = queue.Queue[func() func()]{}
	}
	if m.table != nil && m.table.losePower(&m.jobs, r) {
		m.port.Log().Debug("changes to the table were undone")
	}
	for _, number := range slices.Sorted(maps.Keys(d.files)) {
		if f := d.files[number]; !f.synced {
			f.chunks = f.chunks[:r.IntN(len(f.chunks)+1)]
		}
	}
}

func (k *lane) add(request func() func()) {
	k.waiting.Push(request)
	k.work()
}

// work carries out together all that waits now.
func (k *lane) work() {
	d, count := k.mount.disk, k.waiting.Len()
	if k.busy || d.stalled || count == 0 {
		return
	}
	k.busy = true
	d.sim.After(d.sim.Between(d.latency/10, d.latency), func() {
		if k.busy = false; d.stalled || !k.mount.node.up {
			return
		}
		for range count {
			k.mount.node.input(k.waiting.Pop()())
		}
		k.work()
	})
}
