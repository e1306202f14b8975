package sequencer

import (
	"maps"

	"github.com/pilha-go/pilha/internal/batch"
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

const name = "sequencer"

// Kinds of message.
const (
	kindSubmit  = iota + 1 // a Send that carries a batch
	kindOrdered            // a Cast that carries a position, a sender and a batch

	// These are Sends, and are used from level.Tail on.
	kindFetch  // carries the position after which the joiner needs the tail
	kindPiece  // carries whether it ends the tail, then bodies of kindOrdered, each after its length
	kindNoTail // says that the tail does not reach back so far
)

// A progress says how far the sequence has come.
type progress struct {
	position uint64
	counts   map[view.ID]uint64 // how many messages of each sender the sequence holds
}

// advance moves past a batch.
func (p *progress) advance(b *batch.Placed) {
	p.position = b.Position + b.Count
	p.counts[b.Sender] = b.First + b.Count
}

type layer struct {
	port     *stack.Port
	sender   *batch.Sender
	sequence *batch.Sequence
	self     view.ID   // zero while the process is in no view
	view     view.View // likewise

	delivered progress
	// assigned is used by the leader. It also counts the batches that are cast and not yet delivered.
	assigned progress
	arriving batch.Placed // scratch space for onDeliver, which saves an allocation

	// These serve rejoining; see resume.go.
	resumable bool // the layers above keep their state when the process is excluded
	// stateGroup is the group whose sequence, up to delivered, the application's state reflects.
	// It is zero if there is none.
	stateGroup view.GroupID
	tail       tail
	fetch      *fetch           // nil unless this process is fetching the tail
	holds      membership.Holds // the layers above that take no deliveries for now
}

// New returns the layer.
func New() stack.Layer {
	return &layer{delivered: progress{counts: map[view.ID]uint64{}}}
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
	l.port = p
	batch.DeclareEnds(p)
	l.sequence = batch.NewSequence(p, name, l.onDelivered, func() { l.sender.Wake() })
	l.sender = batch.NewSender(p, l.maySubmit, l.submit)
	p.Bound("bytes of the tail", longTail, func() int { return l.tail.cost })
	p.OnStart(func() error {
		l.resumable = resumable(p)
		return nil
	})
	stack.OnUp(p, l.onReceive)
	stack.OnUp(p, l.onDeliver)
	stack.OnUp(p, l.onInstalled)
	stack.OnUp(p, l.onExcluded)
	codec.PassSends(p)
	stack.OnDown(p, l.onHold)
	stack.OnDown(p, l.onCapture)
	stack.OnDown(p, l.onRestored)
	return nil
}

func (l *layer) maySubmit() bool { return !l.sequence.Waiting() }

func (l *layer) submit(b *batch.Batch) {
	stack.Down(l.port, layers.Send{To: l.view.Leader().ID, Msg: b.Message(kindSubmit)})
}

func (l *layer) onReceive(r layers.Receive) {
	kind, ok := r.Msg.Pop()
	if !ok {
		return
	}
	fromDonor := l.fetch != nil && r.From == l.fetch.donor
	switch {
	case kind == layers.Passing:
		stack.Up(l.port, r)
	case kind == kindSubmit:
		l.onSubmit(r.From, r.Msg)
	case kind == kindFetch:
		l.onFetch(r.From, r.Msg)
	case kind == kindPiece && fromDonor:
		l.onPiece(r.Msg)
	case kind == kindNoTail && fromDonor:
		l.onNoTail()
	}
}

// onSubmit runs on the leader. It gives a batch its position, if it is the sender's next.
func (l *layer) onSubmit(from view.ID, msg stack.Message) {
	if l.self != l.view.Leader().ID || !l.view.Serves() {
		return
	}
	b := batch.Placed{Batch: batch.Batch{Sender: from}, Position: l.assigned.position}
	if ok := b.Parse(msg); !ok {
		return
	}
	expected := l.assigned.counts[b.Sender]
	if b.First < expected {
		l.port.Log().Debug("dropped a duplicate", "event", logevent.SequencerDuplicate)
		return
	}
	if b.First > expected {
		// The previous batch was lost in a view change. The sender will submit both again.
		l.port.Log().Debug("dropped a batch that came too early", "event", logevent.SequencerEarlyBatch)
		return
	}
	l.assigned.advance(&b)
	ordered := b.Message(kindOrdered, b.Position, uint64(b.Sender))
	stack.Down(l.port, layers.Cast{Msg: ordered, Within: l.view.Number})
}

func (l *layer) onDeliver(d layers.Deliver) {
	kind, ok := d.Msg.Pop()
	if ok && kind == layers.Passing {
		stack.Up(l.port, d)
		return
	}
	if kind != kindOrdered || !parseOrdered(&l.arriving, d.Msg) {
		l.port.Fail(codec.UnknownKind(kind))
		return
	}
	if d.From == l.view.Leader().ID {
		l.sequence.Put(&l.arriving)
	}
}

// parseOrdered fills in b from the body of a kindOrdered, and reports whether that is well formed.
func parseOrdered(b *batch.Placed, msg stack.Message) bool {
	if !codec.Pop(&msg, &b.Position, (*uint64)(&b.Sender)) {
		return false
	}
	return b.Parse(msg)
}

// onDelivered runs after the sequence has delivered a batch to the layers above.
func (l *layer) onDelivered(b *batch.Placed) {
	l.delivered.advance(b)
	if b.Sender == l.self {
		l.sender.Retire()
	}
	if l.usesTail() {
		l.tail.add(b)
	}
}

func (l *layer) onInstalled(e view.Installed) {
	justAdmitted := l.self == 0 && e.View.IsJoiner(e.Self.ID)
	l.tail.followView(l.view, e.View)
	l.self = e.Self.ID
	l.view = e.View

	// Every cast of the old view has been delivered or never will be, so the leader of the new
	// view assigns positions from the last delivery on.
	maps.DeleteFunc(l.delivered.counts, func(id view.ID, _ uint64) bool { return !e.View.Has(id) })
	l.assigned = progress{position: l.delivered.position, counts: maps.Clone(l.delivered.counts)}
	stack.Up(l.port, e)

	donorGone := l.fetch != nil && !e.View.IsMember(l.fetch.donor)
	switch {
	case justAdmitted:
		l.catchUp()
	case donorGone:
		l.requestPiece()
	case !l.sequence.Waiting():
		l.stateGroup = e.View.Group
	}
	l.sender.SetView(e.View)
}

func (l *layer) onExcluded(e view.Excluded) {
	l.self = 0
	l.view = view.View{}
	l.fetch = nil
	l.holds = membership.Holds{}
	l.sequence.Abandon()
	stack.Up(l.port, e)
	l.sender.SetView(l.view)
}
