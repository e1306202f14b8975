package timestamp

import (
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/pilha-go/pilha/internal/batch"
	"github.com/pilha-go/pilha/internal/chunk"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
)

const (
	// cooldown is how long a member makes no tentative delivery after a repair. A repair is
	// expensive: it reads the whole state.
	cooldown = 10 * time.Second
	// logEvery spaces out the warnings about late messages. Every late message is counted.
	logEvery = 5 * time.Second
)

// dueAt returns the time by which every batch that ranks before b should have arrived.
func (l *layer) dueAt(b *stamped) time.Time {
	return time.Unix(0, int64(b.stamp)).Add(l.cfg.MaxDelay + l.cfg.Epsilon)
}

// mayDeliverTentatively reports whether the member's state allows a tentative delivery.
func (l *layer) mayDeliverTentatively() bool {
	if !l.isMember() || l.sequence.Waiting() {
		return false
	}
	if l.pendingCaptures > 0 {
		return false // somebody waits for a stable state
	}
	return l.rollback == nil || l.rollback.allowsMore()
}

// nextOverdue returns the batch to deliver tentatively now, or nil. If the next batch is not due
// yet, it sets the timer for it.
func (l *layer) nextOverdue() *stamped {
	b := l.queues.firstUndelivered()
	if b == nil || !l.mayDeliverTentatively() {
		return nil
	}
	now := l.port.Now()
	wait := max(l.dueAt(b).Sub(now), l.cooldownEnd.Sub(now))
	if wait > 0 {
		l.deadline.After(wait)
		return nil
	}
	return b
}

// deliverOverdue delivers tentatively all that is overdue. In the stable state it only asks for a
// snapshot, and onSnapshot calls it again.
func (l *layer) deliverOverdue() {
	for b := l.nextOverdue(); b != nil; b = l.nextOverdue() {
		if l.rollback == nil {
			if !l.snapshotRequested {
				l.snapshotRequested = true
				l.requestSnapshot()
			}
			return
		}
		l.queues[b.sender].tentative++
		l.rollback.addTentative(b)
		l.sequence.Put(&batch.Placed{Batch: b.Batch, Position: l.sequence.Position})
	}
}

func (l *layer) requestSnapshot() {
	stack.EchoUp(l.port, totalorder.Snapshot{At: totalorder.Checkpoint{Position: l.sequence.Position}})
}

// onSnapshot enters the tentative state. It drops a snapshot that is no longer needed, or that the
// application has held back until it is out of date.
func (l *layer) onSnapshot(s totalorder.Snapshot) {
	l.snapshotRequested = false
	usable := l.rollback == nil && s.At.Position == l.sequence.Position
	if !usable || l.nextOverdue() == nil {
		chunk.Close(s.State)
		l.worker.Schedule()
		return
	}
	l.rollback = newRollback(s.At.Position, s.State)
	l.port.Log().Debug("delivering by the clock", "event", logevent.TimestampDeliveringByClock)
	l.deliverOverdue()
}

func (l *layer) onCapture(totalorder.Capture) {
	l.pendingCaptures++
	l.serveCaptures()
}

// serveCaptures takes the snapshots that the layers above have asked for, if the state is stable.
func (l *layer) serveCaptures() {
	for l.pendingCaptures > 0 && l.rollback == nil {
		l.requestSnapshot()
		l.pendingCaptures--
	}
}

// checkLateness counts and logs a batch that has arrived late, and notes whether that needs a repair.
func (l *layer) checkLateness(b *stamped) {
	now := l.port.Now()
	lateBy := now.Sub(l.dueAt(b))
	overdue := lateBy > 0 && l.isMember()
	overtaken := l.rollback != nil && l.rollback.overtook(b)
	if !overdue && !overtaken {
		return
	}
	l.stats.countLate()
	causesRepair := overtaken && !l.rollback.misordered
	if causesRepair || now.Sub(l.stats.lateLoggedAt) >= logEvery {
		l.stats.lateLoggedAt = now
		l.port.Log().Warn("a message is late",
			"from", l.view.Members[b.sender].Name, "by", max(lateBy, 0), "bound", l.cfg.MaxDelay,
			"needs_repair", overtaken, "event", logevent.TimestampLate)
	}
	if overtaken {
		l.rollback.misordered = true
	}
}

// onStable takes the next stable batch. Once every tentative delivery is stable, the member either
// returns to the stable state or starts a repair.
func (l *layer) onStable(b batch.Placed) {
	r := l.rollback
	if r == nil || r.restoring {
		l.sequence.Put(&b)
		return
	}
	r.addStable(b)
	if r.unstable > 0 {
		return
	}
	if !r.misordered {
		l.dropRollback()
		return
	}
	// The sequence queues the batches until repair has restored the snapshot.
	r.restoring = true
	l.sequence.Await()
	for i := range r.redo {
		l.sequence.Put(&r.redo[i])
	}
	r.redo = nil
}

// repair restores one chunk of the snapshot in each turn. Readers see the old state until the last
// chunk. In that turn every queued batch is delivered too, so they never see the bare snapshot.
func (l *layer) repair() {
	r := l.rollback
	if r == nil || !r.restoring {
		return
	}
	data, err := chunk.Read(r.state)
	last := errors.Is(err, io.EOF)
	if err != nil && !last {
		l.port.Fail(fmt.Errorf("reading the snapshot: %w", err))
		return
	}
	stack.Up(l.port, totalorder.Restore{Position: r.position, Data: data, First: r.restoredBytes == 0, Last: last})
	r.restoredBytes += int64(len(data))
	if !last {
		l.sequence.Restoring(totalorder.Restoring{Position: r.position, Bytes: r.restoredBytes})
		l.worker.Schedule()
		return
	}
	l.dropRollback()
	l.sequence.Restored(r.position)
	l.sequence.ReplayAll()
	l.cooldownEnd = l.port.Now().Add(cooldown)
	l.stats.countRepair()
	l.port.Log().Info("repaired the order",
		"from", r.position, "to", l.sequence.Position, "event", logevent.TimestampRepaired)
}

func (l *layer) dropRollback() {
	if l.rollback != nil {
		chunk.Close(l.rollback.state)
		l.rollback = nil
	}
}
