package raft

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/pilha-go/pilha/internal/chunk"
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
)

const (
	// maxLogSize bounds the growth that brings a snapshot on, since the log is
	// also in memory.
	maxLogSize = 64 << 20
	// fullLog is by how much the log may outgrow the snapshot before the senders
	// wait for a new one.
	fullLog = 2 * maxLogSize
	// maxSnapshotDoublings bounds the growth of the wait for an application's snapshot.
	maxSnapshotDoublings = 6
)

// saving is the application's snapshot on its way to a file.
type saving struct {
	snapshot
	askedAt int       // in ticks
	state   io.Reader // nil until the application has given it
	written uint64    // chunks
	ended   bool
}

func (s *saving) close() {
	if s != nil {
		chunk.Close(s.state)
	}
}

func (l *layer) logFull() bool { return l.log.costAfter(0) > fullLog+int(l.head.Snapshot.Bytes) }

// snapshotOverdue reports whether the log is full, and the application has long owed a snapshot.
// Nothing more is delivered to it then, so it may hang without ever holding the senders back.
// It may also just be slow, so each snapshot that is given up doubles the wait for the next.
func (l *layer) snapshotOverdue() bool {
	owed := l.saving != nil && l.saving.state == nil
	patience := l.timeouts.Snapshot << l.overdueSnapshots
	return owed && l.logFull() && l.ticks-l.saving.askedAt >= patience
}

func (l *layer) captureIfDue() {
	s := &l.head.Snapshot
	grown := l.log.costUpTo(l.session.at()) - l.log.costUpTo(s.At.Index)
	due := grown >= max(l.cfg.LogSize, int(min(s.Bytes/4, maxLogSize))) || l.session.ledger.Roster.Group != s.Roster.Group
	if due && l.saving == nil && l.copying == nil && l.lending.mayReplace(s) {
		l.capture(l.session.ledger)
	}
}

func (l *layer) capture(at *ledger) {
	l.saving = &saving{askedAt: l.ticks}
	l.askForSnapshot(at)
}

func (l *layer) askForSnapshot(at *ledger) {
	stack.EchoUp(l.port, totalorder.Snapshot{At: totalorder.Checkpoint{Position: at.Position, Order: encode(at)}})
}

func (l *layer) onCapture(totalorder.Capture) {
	if l.session.ledger != nil {
		l.askForSnapshot(l.session.ledger)
	}
}

// onSnapshot takes any snapshot that no layer above has wanted.
func (l *layer) onSnapshot(e totalorder.Snapshot) {
	s := l.saving
	at, err := codec.Decode[ledger](stack.NewMessage(e.At.Order))
	if s == nil || s.state != nil || err != nil {
		chunk.Close(e.State)
		return
	}
	if s.ledger, s.state, s.File = at, e.State, l.newFile(); s.state == nil {
		s.state = bytes.NewReader(nil)
	}
	stored := &l.head.Snapshot
	foreign := at.Roster.Group != l.group && at.Roster.Group != stored.Roster.Group
	if foreign || at.At.Index < stored.At.Index || at.At.Index > max(stored.At.Index, l.session.at()) {
		l.abandonSaving() // a layer above has held it back since an earlier incarnation
		return
	}
	l.port.Log().Debug("storing a snapshot", "index", at.At.Index)
	l.saveChunks(s)
}

func (l *layer) saveChunks(s *saving) {
	for !s.ended && s.Chunks < s.written+chunksInFlight {
		data, err := chunk.Read(s.state)
		if s.ended = errors.Is(err, io.EOF); err != nil && !s.ended {
			l.port.Fail(fmt.Errorf("reading the snapshot: %w", err))
			return
		}
		l.writeChunk(&s.snapshot, data, s.ended, func() {
			switch s.written++; {
			case l.saving != s:
			case s.ended && s.written == s.Chunks:
				l.finishSaving(s)
			default:
				l.saveChunks(s)
			}
		})
	}
}

func (l *layer) finishSaving(s *saving) {
	s.close()
	l.saving = nil
	l.port.Log().Debug("stored a snapshot", "index", s.At.Index, "bytes", s.Bytes)
	l.replaceSnapshot(s.snapshot, layers.Span{First: wholeLog.First, Last: s.At.Index}, func() {})
	if l.trimLog(); l.session.ledger == nil {
		l.load()
	}
	l.deliverer.Schedule() // the next may be due
}

func (l *layer) abandonSaving() {
	if l.snapshotOverdue() {
		l.overdueSnapshots = min(l.overdueSnapshots+1, maxSnapshotDoublings)
	}
	if s := l.saving; s != nil {
		s.close()
		l.removeFile(s.File)
		l.saving = nil
	}
}

// replaceSnapshot stores s, whose file is synced, in place of the old one and of
// some of the log.
func (l *layer) replaceSnapshot(s snapshot, erase layers.Span, then func()) {
	old := l.head.Snapshot
	l.head.Snapshot = s
	l.metrics.snapshots.Add(1)
	lent := l.lending.keep(old)
	l.commitHead(layers.Commit{Erase: []layers.Span{erase}}, func() {
		if lent {
			l.lending.dispensable = true
		} else {
			l.removeFile(old.File)
		}
		then()
	})
}
