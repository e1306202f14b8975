package timestamp

import (
	"cmp"
	"errors"
	"math"
	"time"

	"github.com/pilha-go/pilha/internal/batch"
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// Defaults of [Config].
const (
	defaultMaxDelay = 100 * time.Millisecond
	defaultEpsilon  = time.Millisecond
)

// Config sets up the layer. Members may differ in it.
type Config struct {
	// MaxDelay is the longest that a message should take to arrive, plus the largest difference
	// between two members' clocks. The default is 100 ms.
	MaxDelay time.Duration
	// Epsilon is the time that it takes to handle a message. The default is 1 ms.
	Epsilon time.Duration
}

const name = "timestamp"

// Kinds of cast. The kind is followed by the cast's timestamp.
const (
	kindBatch = iota + 1 // also carries the position at which the view began, and the batch
	kindHeartbeat
)

type layer struct {
	cfg      Config
	port     *stack.Port
	sender   *batch.Sender
	sequence *batch.Sequence
	worker   *stack.Task // runs work
	self     view.ID     // zero while the process is in no view
	view     view.View   // likewise

	clock  clock
	queues senderQueues

	viewStart      uint64 // the position at which the view began
	stablePosition uint64 // the position of the last stable message
	positionKnown  bool   // false on a joiner, until a batch tells it where the view began

	// These serve tentative delivery; see tentative.go.
	deadline          *stack.Timer // fires when the next batch may be delivered tentatively
	rollback          *rollback    // nil in the stable state
	snapshotRequested bool         // the snapshot for a rollback is on its way
	pendingCaptures   int          // requests for a snapshot that wait for the stable state
	cooldownEnd       time.Time    // nothing is delivered tentatively before this
	stats             stats
}

// New returns the layer.
func New(cfg Config) stack.Layer {
	cfg.MaxDelay = cmp.Or(cfg.MaxDelay, defaultMaxDelay)
	cfg.Epsilon = cmp.Or(cfg.Epsilon, defaultEpsilon)
	return &layer{cfg: cfg}
}

func (*layer) Spec() stack.Spec {
	return stack.Spec{
		Name:       name,
		Needs:      []stack.Guarantee{layers.ViewSynchrony},
		NeedsAbove: []stack.Guarantee{totalorder.StateTransfer},
		Provides:   []stack.Guarantee{totalorder.Order},
	}
}

func (l *layer) Attach(p *stack.Port) error {
	const year = 365 * 24 * time.Hour
	if min(l.cfg.MaxDelay, l.cfg.Epsilon) < 0 || max(l.cfg.MaxDelay, l.cfg.Epsilon) > year {
		return errors.New("a delay cannot be negative, or more than a year")
	}
	l.port = p
	batch.DeclareEnds(p)
	l.sequence = batch.NewSequence(p, name, func(*batch.Placed) {}, func() { l.worker.Schedule() })
	l.sender = batch.NewSender(p, l.isMember, l.castBatch)
	l.worker = p.NewTask(l.work)
	l.deadline = p.NewTimer(l.worker.Schedule)
	l.stats.attach(p)
	p.OnStop(l.dropRollback)
	stack.OnDown(p, l.onSnapshot)
	stack.OnDown(p, l.onCapture)
	stack.OnUp(p, l.onDeliver)
	stack.OnUp(p, l.onInstalled)
	stack.OnUp(p, l.onExcluded)
	stack.OnDown(p, l.onRestored)
	return nil
}

func (l *layer) isMember() bool { return l.view.IsMember(l.self) }

func (l *layer) castBatch(b *batch.Batch) { l.cast(b.Message(l.viewStart), kindBatch) }

// cast sends a message to the view, with the next timestamp.
func (l *layer) cast(msg stack.Message, kind uint64) {
	stamp := l.clock.next(l.port.Now())
	codec.Push(&msg, kind, stamp)
	stack.Down(l.port, layers.Cast{Msg: msg, Within: l.view.Number})
}

func (l *layer) onDeliver(d layers.Deliver) {
	kind, ok := d.Msg.Pop()
	if ok && kind == layers.Passing {
		stack.Up(l.port, d)
		return
	}
	if kind != kindBatch && kind != kindHeartbeat {
		l.port.Fail(codec.UnknownKind(kind))
		return
	}
	sender := l.queues.indexOf(d.From)
	stamp, ok := d.Msg.Pop()
	if !ok || sender < 0 {
		return
	}
	q := &l.queues[sender]
	if stamp <= q.lastStamp || stamp > math.MaxInt64 {
		return // no correct member makes such a timestamp
	}
	q.lastStamp = stamp
	l.clock.observe(stamp, d.From == l.self)
	if kind == kindBatch {
		l.onBatch(d.From, rank{stamp: stamp, sender: sender}, d.Msg)
	}
	l.deliverStable()
	l.worker.Schedule()
}

// onBatch queues a batch, unless it is malformed.
func (l *layer) onBatch(from view.ID, r rank, msg stack.Message) {
	b := stamped{Batch: batch.Batch{Sender: from}, rank: r}
	viewStart, ok := msg.Pop()
	if !ok || !b.Parse(msg) {
		return
	}
	if !l.positionKnown {
		l.stablePosition = viewStart
		l.positionKnown = true
	}
	l.queues[r.sender].batches.Push(b)
	l.clock.observeBatch(r.stamp)
	l.checkLateness(&b)
}

// deliverStable takes the stable batches off the queues, in order.
func (l *layer) deliverStable() {
	// With no cast in flight, this member need not wait to hear from itself: its next timestamp
	// will be above all those in the queues.
	var exempt view.ID
	if l.clock.inFlight == 0 {
		exempt = l.self
	}
	for {
		b := l.queues.first()
		if b == nil || !l.queues.stable(b.stamp, exempt) {
			return
		}
		l.placeNext(&l.queues[b.sender])
	}
}

// flushQueues runs at the end of a view, when every batch is stable.
func (l *layer) flushQueues() {
	for b := l.queues.first(); b != nil; b = l.queues.first() {
		l.placeNext(&l.queues[b.sender])
	}
}

// placeNext gives the oldest batch of a queue, which is stable, its final position.
func (l *layer) placeNext(q *senderQueue) {
	b, delivered := q.pop()
	b.Again = delivered
	placed := batch.Placed{Batch: b, Position: l.stablePosition}
	l.stablePosition += b.Count
	l.onStable(placed)
	if b.Sender == l.self {
		l.sender.Retire()
	}
}

func (l *layer) onInstalled(e view.Installed) {
	l.flushQueues()
	firstView := l.self == 0
	justAdmitted := firstView && e.View.IsJoiner(e.Self.ID)
	needsPosition := firstView || !l.positionKnown
	if justAdmitted {
		l.positionKnown = false
		l.sequence.Await()
	} else if needsPosition && !l.sequence.Waiting() {
		// This is a founder, or a joiner that has its state and has seen no batch.
		l.stablePosition = l.sequence.Position
		l.positionKnown = true
	}
	l.self = e.Self.ID
	l.view = e.View
	l.queues = newSenderQueues(e.View.Members)
	l.viewStart = l.stablePosition
	l.clock = clock{} // timestamps count only within a view, so a fast clock does not outlast its member

	stack.Up(l.port, e)
	if justAdmitted {
		stack.Up(l.port, totalorder.NeedState{})
	}
	l.sender.SetView(e.View)
	l.worker.Schedule()
}

func (l *layer) onExcluded(e view.Excluded) {
	l.self = 0
	l.view = view.View{}
	l.queues = nil
	l.sequence.Abandon()
	l.dropRollback()
	l.worker.Schedule()
	stack.Up(l.port, e)
	l.sender.SetView(l.view)
}

func (l *layer) onRestored(e totalorder.Restored) {
	if l.sequence.Waiting() {
		l.sequence.Restored(e.At.Position)
	}
}

// work runs as a task, so one heartbeat answers all the batches of a turn.
func (l *layer) work() {
	if l.clock.owesHeartbeat() && l.isMember() {
		l.cast(stack.Message{}, kindHeartbeat)
	}
	l.repair()
	l.serveCaptures()
	l.deliverOverdue()
}
