package raft

import (
	"slices"
	"time"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/pilha-go/pilha/internal/batch"
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
)

const (
	// window is how far the log may run ahead of a member's deliveries.
	window = 8 << 20
	// maxWaiting bounds the batches that wait at the leader for room in the window.
	maxWaiting = 2 * batch.GroupWindow
	// slowLink is the least, in bytes a second, that a sender expects of the links on which its
	// batches go to the leader and come back.
	slowLink = 250 << 10
	// maxResubmitDoublings bounds the growth of a sender's wait for its batches.
	maxResubmitDoublings = 4
)

func (l *layer) onBroadcast(b totalorder.Broadcast) {
	if !l.admitted {
		return
	}
	if err := l.session.outbox.Add(&b.Msg); err != nil {
		l.port.Fail(err)
	}
	l.sender.Schedule()
	l.checkWindow()
}

func (l *layer) checkWindow() {
	if full := l.session.outbox.Full(len(l.session.view.Members)); full != l.congested {
		l.congested = full
		stack.Up(l.port, layers.Congestion{Full: full})
	}
}

func (l *layer) resubmit() {
	l.session.outbox.Rewind()
	l.session.waited = 0
	l.sender.Schedule()
}

// tickSender submits the batches again if none has been delivered for long. That is a last
// resort, since a broken link, a new leader and a leader that had no room each have them submitted
// again at once. More often they are only queued on a slow link, so the wait allows for that, and doubles.
func (l *layer) tickSender() {
	s := &l.session
	if s.outbox.Empty() {
		return
	}
	s.waited++
	transit := time.Duration(min(s.outbox.Cost(), window/2)) * time.Second / slowLink
	patience := l.timeouts.Resubmit + l.timeouts.Ticks(transit)
	if s.waited >= patience<<s.doublings {
		s.doublings = min(s.doublings+1, maxResubmitDoublings)
		l.resubmit()
	}
}

// submit sends the turn's broadcasts to the leader; there, it appends what waits.
func (l *layer) submit() {
	out := &l.session.outbox
	out.Close()
	l.checkWindow()
	if l.drive(); l.leader == 0 {
		return
	}
	for b := out.Submit(); b != nil; b = out.Submit() {
		if b.Sender = l.self.ID; l.lead != nil {
			l.take(*b, out.Delivered())
		} else {
			l.send(l.leader, kindSubmit, b.Message(uint64(b.Sender), out.Delivered()))
		}
	}
	if l.lead != nil {
		l.appendWaiting()
	}
}

func (l *layer) onSubmit(from *peer, msg stack.Message) {
	l.noteSubmitting(from)
	var b batch.Batch
	var delivered uint64
	if l.lead != nil && codec.Pop(&msg, (*uint64)(&b.Sender), &delivered) && b.Parse(msg) {
		l.take(b, delivered)
		l.sender.Schedule()
	}
}

// noteSubmitting takes a follower's batches for the answers that may be queued behind them on
// a slow link. Without those, the leader would step down for want of a quorum.
func (l *layer) noteSubmitting(from *peer) {
	if l.lead == nil || l.ticks-from.respondedAt < l.timeouts.Quorum/3 {
		return
	}
	r := l.lead.reports[from.identity]
	if r == nil || r.Stuck {
		return
	}
	r.heard, from.respondedAt = l.ticks, l.ticks
	l.step(&pb.Message{
		Type: pb.MsgHeartbeatResp.Enum(), Term: new(l.term),
		From: new(uint64(from.identity)), To: new(uint64(l.identity)),
	})
}

// take keeps a batch if it is the sender's next, as far as this term shows. So the
// log holds a batch at most once for each term.
func (l *layer) take(b batch.Batch, delivered uint64) {
	d := l.lead
	if b.First != max(d.taken[b.Sender], delivered) || d.current && !l.roster.holds(b.Sender) {
		return
	}
	if d.waitingCost > maxWaiting {
		if !slices.Contains(d.refused, b.Sender) && l.roster.holds(b.Sender) {
			d.refused = append(d.refused, b.Sender)
		}
		return
	}
	d.taken[b.Sender] = b.First + b.Count
	d.waiting.Push(b)
	d.waitingCost += b.Cost()
}

func (l *layer) appendWaiting() {
	d := l.lead
	if d.waiting.Len() == 0 {
		return
	}
	var entries []*pb.Entry
	cost := 0
	for room := l.room(); len(entries) < d.waiting.Len() && cost < room; {
		b := d.waiting.At(len(entries))
		entries, cost = append(entries, batchEntry(b)), cost+b.Cost()
	}
	if len(entries) > 0 && l.propose(entries...) {
		for range entries {
			d.waiting.Pop()
		}
		d.waitingCost -= cost
	}
	if len(d.refused) > 0 && d.waitingCost < maxWaiting/2 {
		l.recallRefused()
	}
}

// recallRefused has the senders whose batches were dropped submit them again. Those of the first
// release do so by their own timer, which is short.
func (l *layer) recallRefused() {
	d := l.lead
	for _, s := range l.roster.Servers {
		switch {
		case !slices.Contains(d.refused, s.Incarnation):
		case s.Identity == l.identity:
			l.resubmit()
		case d.reportOf(&s).Supports.Level() > level.First:
			l.send(s.Identity, kindResubmit, stack.Message{})
		}
	}
	d.refused = nil
}

// room returns by how many bytes the leader may let the log grow now.
func (l *layer) room() int {
	if l.logFull() {
		return 0
	}
	slowest := l.applied
	for i := range l.roster.Servers {
		s := &l.roster.Servers[i]
		r := l.lead.reportOf(s)
		if s.Identity == l.identity {
			r.Delivered = l.session.at()
		}
		if !s.CaughtUp {
			continue
		}
		if r.Full {
			return 0
		}
		slowest = min(slowest, r.Delivered)
	}
	return window - l.log.costAfter(slowest)
}
