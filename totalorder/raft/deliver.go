package raft

import (
	"fmt"
	"slices"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

const (
	// deliveryStep is how many bytes of the log are delivered in one turn. All at
	// once might take long enough to look like a crash.
	deliveryStep = 256 << 10
	// chunksInFlight bounds what a snapshot has under way, to or from a disk or a peer.
	chunksInFlight = 4
)

// loading is a stored snapshot on its way to the application.
type loading struct {
	stored snapshot
	asked  uint64   // chunks
	seen   snapshot // counts those that have come
}

// load starts a joiner on the stored snapshot. If that is the one that the group
// began with, the application is still as new, and its state is stored first: a
// later incarnation must be able to return to it.
func (l *layer) load() {
	if s := l.head.Snapshot; s.Chunks == 0 {
		l.capture(&s.ledger)
		return
	}
	l.port.Log().Debug("loading the snapshot", "index", l.head.Snapshot.At.Index)
	l.session.loading = &loading{stored: l.head.Snapshot}
	l.loadChunks(l.session.loading)
}

func (l *layer) loadChunks(d *loading) {
	for ; d.asked < min(d.stored.Chunks, d.seen.Chunks+chunksInFlight); d.asked++ {
		l.readChunk(d.stored.File, d.asked, func(data []byte) {
			if l.session.loading != d {
				return
			}
			d.seen.add(data)
			last := d.seen.Chunks == d.stored.Chunks
			if last && d.seen.Checksum != d.stored.Checksum {
				l.port.Fail(&layers.DamagedError{Place: l.disk.place, Detail: fmt.Sprintf("snapshot %d is not the one that the log names", d.stored.File)})
				return
			}
			stack.Up(l.port, view.Transfer{Bytes: d.seen.Bytes, Total: d.stored.Bytes, Done: last})
			stack.Up(l.port, totalorder.Restore{Position: d.stored.Position, Data: data, First: d.seen.Chunks == 1, Last: last})
			if l.loadChunks(d); last {
				stack.EchoUp(l.port, loaded{d})
			}
		})
	}
}

// loaded comes back when the layers above have seen the last of a snapshot.
type loaded struct{ *loading }

func (l *layer) onLoaded(e loaded) {
	if s := &l.session; s.loading == e.loading {
		at := e.stored.ledger
		at.Sent = slices.Clone(at.Sent)
		s.loading, s.ledger = nil, &at
		l.deliverer.Schedule()
	}
}

// deliver takes the application a step further through the committed entries.
func (l *layer) deliver() {
	s := &l.session
	if s.ledger == nil || l.holds.On() || !l.mayDeliver() {
		return
	}
	from := s.at()
	for s.at() < l.applied && l.log.costUpTo(s.at())-l.log.costUpTo(from) < deliveryStep {
		if err := l.deliverEntry(l.log.at(s.at() + 1)); err != nil {
			l.port.Fail(err)
			return
		}
	}
	if s.at() < l.applied {
		l.deliverer.Schedule()
	} else if s.cleared && !s.caughtUp {
		s.caughtUp = true
		l.review.Schedule()
	}
	if s.untold += l.log.costUpTo(s.at()) - l.log.costUpTo(from); s.untold >= reportEvery {
		s.untold = 0
		l.shareStanding(true)
	}
	l.captureIfDue()
}

func (l *layer) deliverEntry(e *pb.Entry) error {
	s, g := &l.session, l.session.ledger
	g.At = place{e.GetTerm(), e.GetIndex()}
	if isRoster(e) {
		next, err := rosterOf(e, &g.Roster)
		if g.enter(next); err == nil && next.Number > s.view.Number {
			l.install(next.view())
		}
		return err
	}
	if len(e.Data) == 0 { // a leader's first
		return nil
	}
	b, err := batchOf(e)
	if err != nil {
		return err
	}
	sent := g.sent(b.Sender)
	if sent == nil || b.First != *sent {
		l.port.Log().Debug("skipped a duplicate, or a batch from outside the view")
		return nil
	}
	b.Deliver(l.port, g.Position)
	l.metrics.deliveries.Add(b.Count)
	*sent, g.Position = *sent+b.Count, g.Position+b.Count
	if b.Sender == l.self.ID {
		s.outbox.Retire()
		s.waited, s.doublings = 0, 0
		if l.checkWindow(); l.leaving {
			l.review.Schedule()
		}
	}
	return nil
}
