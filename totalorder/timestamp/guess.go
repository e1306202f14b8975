package timestamp

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/pilha-go/pilha/internal/batch"
	"github.com/pilha-go/pilha/internal/chunk"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

const (
	// maxTrail bounds the bytes that a repair would deliver again. Beyond it, a member waits
	// until its guesses are stable.
	maxTrail = 32 << 20
	// wary is how long a member does not guess after a repair, which costs as much as its state.
	wary = 10 * time.Second
	// logEvery bounds the log of late messages. All are counted.
	logEvery = 5 * time.Second
)

// An undo is what it takes to go back on the batches that were delivered before they were stable.
type undo struct {
	position uint64
	state    io.Reader

	last     rank // of the latest guess
	unstable int
	trail    []batch.Placed // what has become stable since the snapshot
	cost     int
	wrong    bool

	restoring bool
	restored  int64 // bytes
}

type guesses struct {
	alarm    *stack.Timer
	undo     *undo // nil unless there are guesses, or they are being repaired
	asked    bool  // for its snapshot
	captures int   // that wait until there are none
	waryTill time.Time

	late, repairs uint64
	loggedAt      time.Time
	counters      struct{ late, repairs *stack.Counter }
}

func (l *layer) attachGuesses(p *stack.Port) {
	l.alarm = p.NewTimer(l.worker.Schedule)
	l.counters.late = p.NewCounter("late_total", "Batches that have taken longer than the bound.")
	l.counters.repairs = p.NewCounter("repairs_total", "Times that the state has been set back, to deliver a late batch in its place.")
	stack.OnDown(p, l.onSnapshot)
	stack.OnDown(p, func(totalorder.Capture) {
		l.captures++
		l.capture()
	})
	p.OnStart(func() error {
		stack.Up(p, view.Figure{Name: "late"})
		stack.Up(p, view.Figure{Name: "repairs"})
		return nil
	})
	p.OnStop(l.forget)
}

func (l *layer) forget() {
	if l.undo != nil {
		chunk.Close(l.undo.state)
		l.undo = nil
	}
}

func (l *layer) snapshot() {
	stack.EchoUp(l.port, totalorder.Snapshot{At: totalorder.Checkpoint{Position: l.sequence.Position}})
}

// capture gives others only a state that is stable.
func (l *layer) capture() {
	for ; l.captures > 0 && l.undo == nil; l.captures-- {
		l.snapshot()
	}
}

// overdue returns the next batch, if its time has come and it may be guessed.
func (l *layer) overdue() *stamped {
	b := l.lanes.earliest(true)
	if u := l.undo; b == nil || l.sequence.Waiting() || l.captures > 0 || !l.view.IsMember(l.self) || u != nil && (u.wrong || u.cost > maxTrail) {
		return nil
	}
	wait := max(l.due(b).Sub(l.port.Now()), l.waryTill.Sub(l.port.Now()))
	if wait > 0 {
		l.alarm.After(wait)
		return nil
	}
	return b
}

func (l *layer) due(b *stamped) time.Time {
	return time.Unix(0, int64(b.stamp)).Add(l.cfg.MaxDelay + l.cfg.Epsilon)
}

func (l *layer) guess() {
	for b := l.overdue(); b != nil; b = l.overdue() {
		u := l.undo
		if u == nil {
			if !l.asked {
				l.asked = true
				l.snapshot()
			}
			return
		}
		l.lanes[b.sender].guessed++
		u.last, u.unstable, u.cost = b.rank, u.unstable+1, u.cost+b.Cost()
		l.sequence.Put(&batch.Placed{Batch: b.Batch, Position: l.sequence.Position})
	}
}

// onSnapshot drops one that the application has held back until it is out of date.
func (l *layer) onSnapshot(s totalorder.Snapshot) {
	if l.asked = false; l.undo != nil || s.At.Position != l.sequence.Position || l.overdue() == nil {
		chunk.Close(s.State)
		l.worker.Schedule()
		return
	}
	if l.undo = (&undo{position: s.At.Position, state: s.State}); s.State == nil {
		l.undo.state = bytes.NewReader(nil)
	}
	l.port.Log().Debug("delivering by the clock")
	l.guess()
}

func (l *layer) checkDelay(b *stamped) {
	u, over := l.undo, l.port.Now().Sub(l.due(b))
	misplaced := u != nil && !u.restoring && b.before(u.last)
	if !misplaced && (over <= 0 || !l.view.IsMember(l.self)) {
		return
	}
	l.late++
	l.counters.late.Add(1)
	stack.Up(l.port, view.Figure{Name: "late", Value: l.late})
	if now := l.port.Now(); misplaced && !u.wrong || now.Sub(l.loggedAt) >= logEvery {
		l.loggedAt = now
		l.port.Log().Warn("a message is late", "from", l.view.Members[b.sender].Name, "by", max(over, 0), "bound", l.cfg.MaxDelay, "needs_repair", misplaced)
	}
	if misplaced {
		u.wrong = true
	}
}

// confirm takes the next stable batch.
func (l *layer) confirm(b batch.Placed) {
	u := l.undo
	if u == nil || u.restoring {
		l.sequence.Put(&b)
		return
	}
	if u.trail = append(u.trail, b); b.Again {
		u.unstable--
	}
	switch {
	case u.unstable > 0:
	case !u.wrong:
		l.forget()
	default:
		u.restoring = true
		l.sequence.Await()
		for i := range u.trail {
			l.sequence.Put(&u.trail[i])
		}
		u.trail = nil
	}
}

// repair restores a chunk of the snapshot in each turn. Readers see the old state until the last,
// and then that with all that has followed.
func (l *layer) repair() {
	u := l.undo
	if u == nil || !u.restoring {
		return
	}
	data, err := chunk.Read(u.state)
	last := errors.Is(err, io.EOF)
	if err != nil && !last {
		l.port.Fail(fmt.Errorf("reading the snapshot: %w", err))
		return
	}
	stack.Up(l.port, totalorder.Restore{Position: u.position, Data: data, First: u.restored == 0, Last: last})
	if u.restored += int64(len(data)); !last {
		l.sequence.Restoring(totalorder.Restoring{Position: u.position, Bytes: u.restored})
		l.worker.Schedule()
		return
	}
	l.forget()
	l.sequence.Restored(u.position)
	l.sequence.Finish()
	l.repairs, l.waryTill = l.repairs+1, l.port.Now().Add(wary)
	l.counters.repairs.Add(1)
	stack.Up(l.port, view.Figure{Name: "repairs", Value: l.repairs})
	l.port.Log().Info("repaired the order", "from", u.position, "to", l.sequence.Position)
}
