package sequencer

import (
	"fmt"
	"maps"

	"github.com/pilha-go/pilha/internal/batch"
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

const name = "sequencer"

// Kinds of message.
const (
	kindSubmit  = iota + 1 // a Send: then a batch
	kindOrdered            // a Cast: then position, sender and the batch
	// Sends, from level.Tail on.
	kindAsk    // then the position after which the sender needs the tail
	kindPiece  // then whether it ends the tail, and what follows each kindOrdered, after its length
	kindNoTail // the tail does not reach back so far
)

// A tally says how far the sequence has come.
type tally struct {
	position uint64
	sent     map[view.ID]uint64 // how many messages of each sender it holds
}

func (t *tally) count(b *batch.Placed) {
	t.position, t.sent[b.Sender] = b.Position+b.Count, b.First+b.Count
}

type layer struct {
	port     *stack.Port
	sender   *batch.Sender
	sequence *batch.Sequence
	self     view.ID
	view     view.View // zero while outside

	delivered tally
	ordered   tally        // on the leader: with the batches that are cast and not yet delivered
	arriving  batch.Placed // kept here so that it need not be allocated

	resumable bool
	stateOf   view.GroupID // whose sequence the application's state is of, up to delivered; or zero
	tail      tail
	fetch     *fetch // nil unless this process fetches the tail
	holds     membership.Holds
}

// New returns the layer.
func New() stack.Layer { return &layer{delivered: tally{sent: map[view.ID]uint64{}}} }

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
	l.sequence = batch.NewSequence(p, name, l.onDelivered, func() { l.sender.Wake() })
	l.sender = batch.NewSender(p, func() bool { return !l.sequence.Waiting() }, func(b *batch.Batch) {
		stack.Down(p, layers.Send{To: l.view.Leader().ID, Msg: b.Message(kindSubmit)})
	})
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

func (l *layer) onReceive(r layers.Receive) {
	kind, ok := r.Msg.Pop()
	fromDonor := l.fetch != nil && r.From == l.fetch.donor
	switch {
	case !ok:
	case kind == layers.Passing:
		stack.Up(l.port, r)
	case kind == kindSubmit:
		l.onSubmit(r.From, r.Msg)
	case kind == kindAsk:
		l.onAsk(r.From, r.Msg)
	case kind == kindPiece && fromDonor:
		l.onPiece(r.Msg)
	case kind == kindNoTail && fromDonor:
		l.onNoTail()
	}
}

func (l *layer) onSubmit(from view.ID, msg stack.Message) {
	b := batch.Placed{Batch: batch.Batch{Sender: from}, Position: l.ordered.position}
	if l.self != l.view.Leader().ID || !l.view.Serves() || !b.Parse(msg) {
		return
	}
	if b.First < l.ordered.sent[b.Sender] {
		l.port.Log().Debug("dropped a duplicate")
		return
	}
	if b.First > l.ordered.sent[b.Sender] {
		// The one before was lost in a view change; the sender will submit both again.
		l.port.Log().Debug("dropped a batch that came too early")
		return
	}
	l.ordered.count(&b)
	stack.Down(l.port, layers.Cast{Msg: b.Message(kindOrdered, b.Position, uint64(b.Sender)), Within: l.view.Number})
}

func (l *layer) onDeliver(d layers.Deliver) {
	kind, ok := d.Msg.Pop()
	if ok && kind == layers.Passing {
		stack.Up(l.port, d)
		return
	}
	b := &l.arriving
	switch {
	case kind != kindOrdered || !parseOrdered(b, d.Msg):
		l.port.Fail(codec.UnknownKind(kind))
	case d.From == l.view.Leader().ID:
		l.sequence.Put(b)
	}
}

// parseOrdered fills in b from what follows a kindOrdered.
func parseOrdered(b *batch.Placed, msg stack.Message) bool {
	return codec.Pop(&msg, &b.Position, (*uint64)(&b.Sender)) && b.Parse(msg)
}

func (l *layer) onDelivered(b *batch.Placed) {
	l.delivered.count(b)
	if b.Sender == l.self {
		l.sender.Retire()
	}
	if l.usesTail() {
		l.tail.add(b)
	}
}

func (l *layer) onInstalled(e view.Installed) {
	admitted := l.self == 0 && e.View.IsJoiner(e.Self.ID)
	l.tail.followView(l.view, e.View)
	l.self, l.view = e.Self.ID, e.View
	maps.DeleteFunc(l.delivered.sent, func(id view.ID, _ uint64) bool { return !e.View.Has(id) })
	l.ordered = tally{l.delivered.position, maps.Clone(l.delivered.sent)}
	stack.Up(l.port, e)
	switch {
	case admitted:
		l.catchUp()
	case l.fetch != nil && !e.View.IsMember(l.fetch.donor):
		l.askForTail()
	case !l.sequence.Waiting():
		l.stateOf = e.View.Group
	}
	l.sender.Enter(e.View)
}

func (l *layer) onExcluded(e view.Excluded) {
	l.self, l.view = 0, view.View{}
	l.fetch, l.holds = nil, membership.Holds{}
	l.sequence.Abandon()
	stack.Up(l.port, e)
	l.sender.Enter(l.view)
}

// sentCount is an entry of the table that a checkpoint carries.
type sentCount struct {
	Sender view.ID
	Count  uint64
}

func (l *layer) onCapture(totalorder.Capture) {
	var table []sentCount
	for _, m := range l.view.All() {
		table = append(table, sentCount{m.ID, l.delivered.sent[m.ID]})
	}
	encoded := codec.Encode(table)
	stack.EchoUp(l.port, totalorder.Snapshot{At: totalorder.Checkpoint{Position: l.delivered.position, Order: encoded.Bytes()}})
}

func (l *layer) onRestored(e totalorder.Restored) {
	if !l.sequence.Waiting() {
		return
	}
	table, err := codec.Decode[[]sentCount](stack.NewMessage(e.At.Order))
	if err != nil {
		l.port.Fail(fmt.Errorf("the donor's checkpoint: %w", err))
		return
	}
	l.delivered = tally{e.At.Position, map[view.ID]uint64{}}
	for _, s := range table {
		l.delivered.sent[s.Sender] = s.Count
	}
	l.stateOf = l.view.Group
	l.sequence.Restored(e.At.Position)
}
