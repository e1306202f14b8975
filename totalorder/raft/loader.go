package raft

import (
	"fmt"

	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// A loader restores the application from the stored snapshot, and then starts the deliverer.
type loader struct {
	*environment
	store     *store
	deliverer *deliverer

	current *load // nil unless a snapshot is on its way up
}

// A load is one snapshot on its way from the disk to the application.
type load struct {
	stored snapshot
	asked  uint64   // chunks
	seen   snapshot // accounts for those that have come
}

// loaded is an event that comes back when the layers above have seen the last chunk of a load.
type loaded struct{ load *load }

func (l *loader) start() {
	l.port.Log().Debug("loading the snapshot", "index", l.store.snapshotIndex(), "event", logevent.RaftLoadingSnapshot)
	l.current = &load{stored: l.store.meta.Snapshot}
	l.readAhead(l.current)
}

func (l *loader) abandon() { l.current = nil }

func (l *loader) readAhead(job *load) {
	for job.asked < min(job.stored.Chunks, job.seen.Chunks+chunksInFlight) {
		l.store.disk.readChunk(job.stored.File, job.asked, func(data []byte) { l.onRead(job, data) })
		job.asked++
	}
}

func (l *loader) onRead(job *load, data []byte) {
	if job != l.current {
		return
	}
	job.seen.addChunk(data)
	isFirst := job.seen.Chunks == 1
	isLast := job.seen.Chunks == job.stored.Chunks
	if isLast && job.seen.Checksum != job.stored.Checksum {
		detail := fmt.Sprintf("snapshot %d is not the one that the log names", job.stored.File)
		l.port.Fail(&layers.DamagedError{Place: l.store.disk.place, Detail: detail})
		return
	}
	stack.Up(l.port, view.Transfer{Bytes: job.seen.Bytes, Total: job.stored.Bytes, Done: isLast})
	stack.Up(l.port, totalorder.Restore{Position: job.stored.Position, Data: data, First: isFirst, Last: isLast})
	if isLast {
		stack.EchoUp(l.port, loaded{job})
	} else {
		l.readAhead(job)
	}
}

func (l *loader) onLoaded(e loaded) {
	if e.load == l.current {
		l.current = nil
		l.deliverer.startAt(e.load.stored.checkpoint)
	}
}
