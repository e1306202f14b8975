package raft

import (
	"errors"
	"fmt"

	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// disk is the requests that the storage has yet to answer, and what is to be done then.
type disk struct {
	place    string
	nextFile uint64

	commits    queue.Queue[pendingCommit]
	unsynced   int // the cost of the entries in those
	afterwards int // how many more functions wait for those
	chunks     queue.Queue[func([]byte)]

	ticks int
	// Ticks since the last answer of each kind, while one is due.
	commitWait, chunkWait int
	pace                  diskPace
	reminder              membership.Reminder // that it is slow
}

type pendingCommit struct {
	askedAt int
	cost    int // of its entries
	then    []func()
}

func (d *disk) stalled() bool { return d.pace.stalled() }

// tick is told whether the disk is too far behind the group.
func (d *disk) tick(behind bool) {
	d.ticks++
	if d.commits.Len() > 0 {
		d.commitWait++
	} else {
		d.pace.idle++
	}
	if d.chunks.Len() > 0 {
		d.chunkWait++
	}
	d.noteSilence()
	d.pace.tick(behind)
}

func (d *disk) noteSilence() { d.pace.silence = max(d.commitWait, d.chunkWait) }

func (d *disk) onChunk(data []byte) {
	d.chunkWait = 0
	d.noteSilence()
	d.chunks.Pop()(data)
}

func (d *disk) onCommitted() {
	c := d.commits.Pop()
	d.commitWait = 0
	d.noteSilence()
	d.unsynced -= c.cost
	d.pace.latency = d.ticks - c.askedAt
	for i, fn := range c.then {
		if i > 0 {
			d.afterwards--
		}
		fn()
	}
}

func (l *layer) attachDisk(p *stack.Port) {
	d := &l.disk
	d.pace.timeouts = &l.timeouts
	stack.OnUp(p, l.onMounted)
	stack.OnUp(p, func(layers.Committed) {
		if !l.mayDeliver() {
			l.deliverer.Schedule()
		}
		if d.stalled() {
			l.hasten()
		}
		d.onCommitted()
	})
	stack.OnUp(p, func(layers.ChunkWritten) { d.onChunk(nil) })
	stack.OnUp(p, func(c layers.ChunkRead) { d.onChunk(c.Data) })
}

// commit stores a change together with the marks, and then runs fn.
func (l *layer) commit(c layers.Commit, fn func()) {
	d := &l.disk
	pending := pendingCommit{askedAt: d.ticks, then: []func(){fn}}
	for _, r := range c.Put {
		pending.cost += len(r.Value) + entryOverhead
	}
	d.commits.Push(pending)
	d.unsynced += pending.cost
	d.pace.idle = 0
	c.Put = append(c.Put, l.marks.record())
	stack.Down(l.port, c)
}

// commitHead is commit, for a change to the head.
func (l *layer) commitHead(c layers.Commit, fn func()) {
	c.Put = append(c.Put, l.head.record())
	stored := l.head.level
	l.commit(c, func() {
		l.storedLevel = stored
		fn()
		l.review.Schedule()
	})
}

// whenStored runs fn once all commits so far are done.
func (l *layer) whenStored(fn func()) {
	d := &l.disk
	if d.commits.Len() == 0 {
		fn()
		return
	}
	last := d.commits.At(d.commits.Len() - 1)
	last.then = append(last.then, fn)
	d.afterwards++
}

func (l *layer) newFile() uint64 {
	l.disk.nextFile++
	return l.disk.nextFile
}

// writeChunk adds a chunk to the file of s.
func (l *layer) writeChunk(s *snapshot, data []byte, last bool, fn func()) {
	l.disk.chunks.Push(func([]byte) { fn() })
	stack.Down(l.port, layers.WriteChunk{File: s.File, Index: s.Chunks, Data: data, Last: last})
	s.add(data)
}

func (l *layer) readChunk(file, index uint64, fn func([]byte)) {
	l.disk.chunks.Push(fn)
	stack.Down(l.port, layers.ReadChunk{File: file, Index: index})
}

func (l *layer) removeFile(file uint64) {
	if file != 0 {
		stack.Down(l.port, layers.RemoveFile{File: file})
	}
}

// onMounted takes over what is stored. Nothing is written to a storage that
// is refused.
func (l *layer) onMounted(m layers.Mounted) {
	var err error
	l.disk.place = m.Place
	switch l.contents, err = parse(m); {
	case len(m.Records) == 1 && m.Records[0].Key == membership.MeshKey:
		l.port.Fail(membership.OtherFamily(m.Place))
		return
	case errors.Is(err, errNewerFormat):
		l.port.Fail(fmt.Errorf("%s: %w", m.Place, err))
		return
	case err != nil:
		l.port.Fail(&layers.DamagedError{Place: m.Place, Detail: err.Error()})
		return
	}
	if l.head.Forgotten {
		l.refuseAsForgotten()
		return
	}
	if s := &l.head.Snapshot; s.At.Index != 0 || s.Chunks != 0 {
		if _, differences := membership.Agree(l.profile, l.storedSettings(), "in "+m.Place); differences != "" {
			l.port.Fail(&view.RefusedError{Reason: differences + "; start the server as it was started before"})
			return
		}
	}
	for _, f := range m.Files {
		if l.disk.nextFile = f.Number; f.Number != l.head.Snapshot.File {
			l.removeFile(f.Number) // a crash left it unfinished, or not yet removed
		}
	}
	l.mounted, l.storedLevel = true, l.head.level
	l.begin()
}
