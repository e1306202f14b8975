package sim

import (
	"fmt"
	"hash/crc32"
	"maps"
	"slices"
	"time"

	"github.com/pilha-go/pilha/internal/hashtable"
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
	identity uint64 // of the server whose state it holds, as that server last reported it, or zero
	mount    *mount // the latest
}

type file struct {
	chunks [][]byte
	synced bool
}

// Disk returns the disk of that name, which is empty at first.
func (s *Sim) Disk(name string) *Disk {
	if s.disks[name] == nil {
		s.disks[name] = &Disk{
			sim:     s,
			name:    name,
			records: map[uint64][]byte{},
			files:   map[uint64]*file{},
			table:   &hashtable.Table{},
			latency: time.Millisecond,
		}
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
	d.stalled = on
	if d.mount != nil {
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
	d.records = map[uint64][]byte{}
	maps.Copy(d.records, o.records)
	d.table = cloneTable(o.table)
	d.identity = o.identity
	d.files = map[uint64]*file{}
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
	inTurn := f != nil && !f.synced && w.Index == uint64(len(f.chunks))
	rightSize := len(w.Data) == layers.MaxChunk || w.Last && len(w.Data) < layers.MaxChunk
	if !inTurn || !rightSize {
		return fmt.Errorf("chunk %d of file %d is out of turn, or has the wrong size", w.Index, w.File)
	}
	f.chunks = append(f.chunks, w.Data)
	f.synced = w.Last
	return nil
}
