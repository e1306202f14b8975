package raft

import (
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

// chunksInFlight bounds the chunks that a snapshot has under way, to or from a disk or a peer.
const chunksInFlight = 4

// A disk sends requests to the storage layer, and runs a callback when each is answered. The storage
// answers the commits in order, and the requests for chunks in order.
type disk struct {
	*environment
	place    string // the directory, for messages
	lastFile uint64
	health   diskHealth

	commits queue.Queue[pendingCommit]
	chunks  queue.Queue[func(data []byte)]

	unsyncedCost int // of the records in the pending commits
	waiters      int // callbacks that whenStored has added to the pending commits

	// Ticks since the last answer of each kind, while another is due.
	commitSilence, chunkSilence int
}

type pendingCommit struct {
	askedAt int
	cost    int
	done    func()
	waiters []func()
}

func newDisk(env *environment) *disk {
	return &disk{environment: env, health: diskHealth{timeouts: &env.timeouts}}
}

// commit stores a change, and then runs done. Until then, its cost counts as unsynced.
func (d *disk) commit(c layers.Commit, cost int, done func()) {
	d.commits.Push(pendingCommit{askedAt: d.now, cost: cost, done: done})
	d.unsyncedCost += cost
	d.health.idle = 0
	stack.Down(d.port, c)
}

// whenStored runs fn once all commits so far are done, which may be at once.
func (d *disk) whenStored(fn func()) {
	if d.commits.Len() == 0 {
		fn()
		return
	}
	last := d.commits.At(d.commits.Len() - 1)
	last.waiters = append(last.waiters, fn)
	d.waiters++
}

func (d *disk) onCommitted() {
	c := d.commits.Pop()
	d.commitSilence = 0
	d.noteSilence()
	d.unsyncedCost -= c.cost
	d.health.latency = d.since(c.askedAt)
	c.done()
	for _, fn := range c.waiters {
		d.waiters--
		fn()
	}
}

// newFile returns the number for a new file.
func (d *disk) newFile() uint64 {
	d.lastFile++
	return d.lastFile
}

// writeChunk adds a chunk to the file of s, and then runs done.
func (d *disk) writeChunk(s *snapshot, data []byte, last bool, done func()) {
	d.chunks.Push(func([]byte) { done() })
	stack.Down(d.port, layers.WriteChunk{File: s.File, Index: s.Chunks, Data: data, Last: last})
	s.addChunk(data)
}

func (d *disk) readChunk(file, index uint64, done func(data []byte)) {
	d.chunks.Push(done)
	stack.Down(d.port, layers.ReadChunk{File: file, Index: index})
}

// onChunk takes the answer to a read, with its data, or to a write.
func (d *disk) onChunk(data []byte) {
	d.chunkSilence = 0
	d.noteSilence()
	done := d.chunks.Pop()
	done(data)
}

// removeFile does nothing for zero, which stands for no file.
func (d *disk) removeFile(file uint64) {
	if file != 0 {
		stack.Down(d.port, layers.RemoveFile{File: file})
	}
}

// tick is told whether the disk is far behind the majority's with the log, and whether a full log
// waits for it to store a snapshot.
func (d *disk) tick(lagsWithLog, lagsWithSnapshot bool) {
	isOverloaded := lagsWithSnapshot || lagsWithLog && d.health.isSlow()
	if d.commits.Len() > 0 {
		d.commitSilence++
	} else {
		d.health.idle++
	}
	if d.chunks.Len() > 0 {
		d.chunkSilence++
	}
	d.noteSilence()
	d.health.tick(lagsWithLog, isOverloaded)
}

func (d *disk) noteSilence() { d.health.silence = max(d.commitSilence, d.chunkSilence) }
