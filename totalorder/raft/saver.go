package raft

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/pilha-go/pilha/internal/chunk"
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
)

// maxSnapshotDoublings bounds the growth of the wait for an application's snapshot.
const maxSnapshotDoublings = 6

// A saver asks the application for a snapshot from time to time, and stores it in place of the log.
type saver struct {
	*environment
	store     *store
	compactor *compactor
	receiver  *snapshotReceiver
	deliverer *deliverer
	loader    *loader

	current   *save // nil unless a snapshot is being stored
	doublings int   // of the wait for the application: one for each snapshot that it has failed to give
}

// A save is one snapshot on its way from the application to a file.
type save struct {
	snapshot snapshot
	askedAt  int
	state    io.Reader // nil until the application has given it
	isRead   bool      // to its end
	written  uint64    // chunks
}

func (s *saver) isSaving() bool { return s.current != nil }

func (s *saver) awaitsApplication() bool { return s.isSaving() && s.current.state == nil }

// isOverdue reports whether the log is full, and the application has long owed a snapshot. Nothing more
// is delivered to it then, so it may hang without ever holding the senders back. It may also just be
// slow, so each snapshot that is given up doubles the wait for the next.
func (s *saver) isOverdue() bool {
	if !s.awaitsApplication() || !s.store.isLogFull() {
		return false
	}
	return s.since(s.current.askedAt) >= s.timeouts.Snapshot<<s.doublings
}

func (s *saver) startIfDue() {
	isBusy := s.isSaving() || s.receiver.isCopying()
	if s.isDue() && !isBusy && s.store.loans.mayReplace(&s.store.meta.Snapshot) {
		s.start(s.deliverer.checkpoint)
	}
}

// isDue reports whether the log has grown enough, or FORCE has made a new group, since the last snapshot.
func (s *saver) isDue() bool {
	stored := &s.store.meta.Snapshot
	growth := s.store.log.costBetween(stored.At.Index, s.deliverer.delivered())
	enough := max(s.options.LogSize, int(min(stored.Bytes/4, maxLogSize)))
	return growth >= enough || s.deliverer.checkpoint.Config.Group != stored.Config.Group
}

// start asks for a snapshot to store. The application must be at that checkpoint.
func (s *saver) start(at *checkpoint) {
	s.current = &save{askedAt: s.now}
	s.askApplication(at)
}

func (s *saver) askApplication(at *checkpoint) {
	stack.EchoUp(s.port, totalorder.Snapshot{At: totalorder.Checkpoint{Position: at.Position, Order: encode(at)}})
}

// onCapture asks for a snapshot that a layer above wants, such as for a backup.
func (s *saver) onCapture(totalorder.Capture) {
	if s.deliverer.hasStarted() {
		s.askApplication(s.deliverer.checkpoint)
	}
}

// onSnapshot takes any snapshot that no layer above has wanted.
func (s *saver) onSnapshot(e totalorder.Snapshot) {
	at, err := codec.Decode[checkpoint](stack.NewMessage(e.At.Order))
	if !s.awaitsApplication() || err != nil {
		chunk.Close(e.State)
		return
	}
	job := s.current
	job.snapshot = snapshot{checkpoint: at, File: s.store.disk.newFile()}
	job.state = e.State
	if job.state == nil {
		job.state = bytes.NewReader(nil)
	}
	if s.isOfEarlierIncarnation(&at) {
		s.abandon()
		return
	}
	s.port.Log().Debug("storing a snapshot", "index", at.At.Index, "event", logevent.RaftStoringSnapshot)
	s.writeAhead(job)
}

// isOfEarlierIncarnation reports whether a layer above has held a snapshot back for so long that it
// does not fit the log any more.
func (s *saver) isOfEarlierIncarnation(c *checkpoint) bool {
	stored := &s.store.meta.Snapshot
	isOfOtherGroup := c.Config.Group != s.self.group && c.Config.Group != stored.Config.Group
	isTooOld := c.At.Index < stored.At.Index
	isTooNew := c.At.Index > max(stored.At.Index, s.deliverer.delivered())
	return isOfOtherGroup || isTooOld || isTooNew
}

func (s *saver) writeAhead(job *save) {
	for !job.isRead && job.snapshot.Chunks < job.written+chunksInFlight {
		data, err := chunk.Read(job.state)
		job.isRead = errors.Is(err, io.EOF)
		if err != nil && !job.isRead {
			s.port.Fail(fmt.Errorf("reading the snapshot: %w", err))
			return
		}
		s.store.disk.writeChunk(&job.snapshot, data, job.isRead, func() { s.onWritten(job) })
	}
}

func (s *saver) onWritten(job *save) {
	if job != s.current {
		return
	}
	job.written++
	if job.isRead && job.written == job.snapshot.Chunks {
		s.finish(job)
	} else {
		s.writeAhead(job)
	}
}

func (s *saver) finish(job *save) {
	s.close()
	s.current = nil
	s.port.Log().Debug("stored a snapshot",
		"index", job.snapshot.At.Index, "bytes", job.snapshot.Bytes, "event", logevent.RaftSnapshotStored)
	s.store.compact(job.snapshot)
	s.compactor.trim()
	if !s.deliverer.hasStarted() { // this was the state that the group began with
		s.loader.start()
	}
	s.tasks.deliver.Schedule() // the next snapshot may be due
}

func (s *saver) abandon() {
	if !s.isSaving() {
		return
	}
	if s.isOverdue() {
		s.doublings = min(s.doublings+1, maxSnapshotDoublings)
	}
	s.close()
	s.store.disk.removeFile(s.current.snapshot.File)
	s.current = nil
}

// close releases the application's state, if it has given any.
func (s *saver) close() {
	if s.isSaving() {
		chunk.Close(s.current.state)
	}
}
