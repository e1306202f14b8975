package timestamp

import (
	"cmp"
	"errors"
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
	// MaxDelay is the longest that a message should take, with the difference between two clocks.
	// The default is 100 ms.
	MaxDelay time.Duration
	// Epsilon is the time that it takes to handle one. The default is 1 ms.
	Epsilon time.Duration
}

const name = "timestamp"

// Kinds of cast. Each goes on with its stamp.
const (
	kindBatch = iota + 1 // then the position at which the view began, and the batch
	kindQuiet
)

type layer struct {
	cfg      Config
	port     *stack.Port
	sender   *batch.Sender
	sequence *batch.Sequence
	worker   *stack.Task
	self     view.ID
	view     view.View // zero while outside

	lanes    lanes
	base     uint64 // the position at which the view began
	position uint64 // of the last stable message
	placed   bool   // those two are known, which a joiner learns from the first batch

	clock    uint64 // the highest stamp that it has made or seen in this view
	awaited  uint64 // the highest of a batch in this view
	said     uint64 // its own highest in this view
	inFlight int    // its casts that have not come back

	guesses
}

// New returns the layer.
func New(cfg Config) stack.Layer {
	return &layer{cfg: Config{cmp.Or(cfg.MaxDelay, defaultMaxDelay), cmp.Or(cfg.Epsilon, defaultEpsilon)}}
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
	l.sequence = batch.NewSequence(p, name, func(*batch.Placed) {}, func() { l.worker.Schedule() })
	l.sender = batch.NewSender(p, func() bool { return l.view.IsMember(l.self) }, func(b *batch.Batch) {
		l.cast(b.Message(l.base), kindBatch)
	})
	l.worker = p.NewTask(l.work)
	l.attachGuesses(p)
	stack.OnUp(p, l.onDeliver)
	stack.OnUp(p, l.onInstalled)
	stack.OnUp(p, func(e view.Excluded) {
		l.self, l.view, l.lanes = 0, view.View{}, nil
		l.sequence.Abandon()
		l.forget()
		l.worker.Schedule()
		stack.Up(p, e)
		l.sender.Enter(l.view)
	})
	stack.OnDown(p, func(e totalorder.Restored) {
		if l.sequence.Waiting() {
			l.sequence.Restored(e.At.Position)
		}
	})
	return nil
}

func (l *layer) now() uint64 { return uint64(max(l.port.Now().UnixNano(), 0)) }

// cast stamps a message above all that it has seen, so a slow clock does not make it late.
func (l *layer) cast(msg stack.Message, kind uint64) {
	l.clock = max(l.now(), l.clock+1)
	l.said, l.inFlight = l.clock, l.inFlight+1
	codec.Push(&msg, kind, l.clock)
	stack.Down(l.port, layers.Cast{Msg: msg, Within: l.view.Number})
}

func (l *layer) onDeliver(d layers.Deliver) {
	kind, ok := d.Msg.Pop()
	if ok && kind == layers.Passing {
		stack.Up(l.port, d)
		return
	}
	if kind != kindBatch && kind != kindQuiet {
		l.port.Fail(codec.UnknownKind(kind))
		return
	}
	b := stamped{batch.Batch{Sender: d.From}, rank{sender: l.lanes.of(d.From)}}
	if !codec.Pop(&d.Msg, &b.stamp) || b.sender < 0 || b.stamp <= l.lanes[b.sender].heard || b.stamp >= 1<<63 {
		return
	}
	k := &l.lanes[b.sender]
	if k.heard, l.clock = b.stamp, max(l.clock, b.stamp); d.From == l.self {
		l.inFlight--
	}
	var base uint64
	if kind == kindBatch && codec.Pop(&d.Msg, &base) && b.Parse(d.Msg) {
		if !l.placed {
			l.position, l.placed = base, true
		}
		k.queue.Push(b)
		l.awaited = max(l.awaited, b.stamp)
		l.checkDelay(&b)
	}
	l.settle(false)
	l.worker.Schedule()
}

// settle passes on the batches that are stable. At the end of a view all are.
func (l *layer) settle(all bool) {
	var quiet view.ID
	if l.inFlight == 0 {
		quiet = l.self // its next stamp is above all these
	}
	for b := l.lanes.earliest(false); b != nil && (all || l.lanes.stable(b.stamp, quiet)); b = l.lanes.earliest(false) {
		k := &l.lanes[b.sender]
		p := batch.Placed{Batch: k.queue.Pop().Batch, Position: l.position}
		if l.position += p.Count; k.guessed > 0 {
			k.guessed, p.Again = k.guessed-1, true
		}
		if l.confirm(p); p.Sender == l.self {
			l.sender.Retire()
		}
	}
}

func (l *layer) onInstalled(e view.Installed) {
	l.settle(true)
	admitted := l.self == 0 && e.View.IsJoiner(e.Self.ID)
	if admitted {
		l.placed = false
		l.sequence.Await()
	} else if (l.self == 0 || !l.placed) && !l.sequence.Waiting() {
		l.position, l.placed = l.sequence.Position, true
	}
	l.self, l.view, l.lanes = e.Self.ID, e.View, make(lanes, len(e.View.Members))
	for i, m := range e.View.Members {
		l.lanes[i].id = m.ID
	}
	// Stamps count only within a view, so a fast clock does not outlast its member.
	l.base, l.clock, l.awaited, l.said, l.inFlight = l.position, 0, 0, 0, 0
	if stack.Up(l.port, e); admitted {
		stack.Up(l.port, totalorder.NeedState{})
	}
	l.sender.Enter(e.View)
	l.worker.Schedule()
}

func (l *layer) work() {
	if l.awaited > l.said && l.view.IsMember(l.self) {
		l.cast(stack.Message{}, kindQuiet)
	}
	l.repair()
	l.capture()
	l.guess()
}
