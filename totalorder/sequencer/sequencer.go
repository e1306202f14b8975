package sequencer

import (
	"errors"
	"fmt"
	"maps"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

const (
	// batchSize is where a batch is closed. One large message may pass it.
	batchSize = 64 << 10
	// A sender is congested once its undelivered batches pass its share of
	// groupWindow, or maxWindow. That bounds what waits at the leader.
	groupWindow = 16 << 20
	maxWindow   = 2 << 20
)

// A tally says how far the sequence has come.
type tally struct {
	position uint64
	sent     map[view.ID]uint64 // how many messages of each sender it holds
}

func (t *tally) count(b *batch) {
	t.position, t.sent[b.sender] = b.position+b.count, b.first+b.count
}

type layer struct {
	port *stack.Port
	seal *stack.Task
	self view.ID
	view view.View // zero while outside

	delivered tally
	ordered   tally // on the leader: with the batches that are cast and not yet delivered

	// This process's own broadcasts.
	open      batch
	sizeHint  int
	pending   queue.Queue[batch] // sealed, and not delivered yet
	cost      int                // of pending
	congested bool

	catchUp *catchUp // nil unless the process waits for its state
}

// New returns the layer.
func New() stack.Layer { return &layer{delivered: tally{sent: map[view.ID]uint64{}}} }

func (*layer) Spec() stack.Spec {
	return stack.Spec{
		Name:       "sequencer",
		Needs:      []stack.Guarantee{layers.ViewSynchrony},
		NeedsAbove: []stack.Guarantee{totalorder.StateTransfer},
		Provides:   []stack.Guarantee{totalorder.Order},
	}
}

func (l *layer) Attach(p *stack.Port) error {
	l.port, l.seal = p, p.NewTask(l.sealBatch)
	p.Bound("bytes of own broadcasts", layers.MaxBacklog+codec.MaxCost, func() int { return l.cost })
	stack.OnDown(p, l.onBroadcast)
	stack.OnUp(p, l.onReceive)
	stack.OnUp(p, l.onDeliver)
	stack.OnUp(p, l.onInstalled)
	stack.OnUp(p, l.onExcluded)
	// The leader cannot slow down by itself; the senders' windows do it.
	stack.OnUp(p, func(layers.Congestion) {})
	stack.OnDown(p, func(s layers.Send) {
		s.Msg.Push(layers.Passing)
		stack.Down(p, s)
	})
	stack.OnDown(p, func(c layers.Cast) {
		c.Msg.Push(layers.Passing)
		stack.Down(p, c)
	})
	stack.OnDown(p, l.onCapture)
	stack.OnDown(p, l.onCaughtUp)
	stack.OnDown(p, l.onRestoring)
	stack.OnDown(p, l.onRestored)
	return nil
}

func (l *layer) onBroadcast(b totalorder.Broadcast) {
	size := b.Msg.Len()
	switch {
	case size > layers.MaxPayload+layers.MaxHeaders:
		l.port.Fail(fmt.Errorf("a broadcast of %d bytes is over the limit of %d", size, layers.MaxPayload))
		return
	case l.cost > layers.MaxBacklog:
		l.port.Fail(errors.New("too many broadcasts are waiting; the layer above must heed layers.Congestion"))
		return
	case l.self == 0:
		return
	case len(l.open.data)+size > batchSize:
		l.sealBatch()
	}
	if l.open.count == 0 {
		l.open.data = make([]byte, 0, max(size+8, l.sizeHint))
		l.seal.Schedule()
	}
	l.open.add(&b.Msg)
}

func (l *layer) sealBatch() {
	b := l.open
	if b.count == 0 {
		return
	}
	l.open, l.sizeHint = batch{first: b.first + b.count}, min(len(b.data), batchSize)
	l.pending.Push(b)
	l.cost += b.cost()
	l.submit(&b)
	l.checkWindow()
}

func (l *layer) submit(b *batch) {
	if l.view.Serves() && l.catchUp == nil {
		stack.Down(l.port, layers.Send{To: l.view.Leader().ID, Msg: b.message(kindSubmit)})
	}
}

func (l *layer) checkWindow() {
	window := min(maxWindow, groupWindow/max(1, len(l.view.Members)))
	if full := l.cost > window; full != l.congested {
		l.congested = full
		stack.Up(l.port, layers.Congestion{Full: full})
	}
}

func (l *layer) onReceive(r layers.Receive) {
	kind, ok := r.Msg.Pop()
	if ok && kind == layers.Passing {
		stack.Up(l.port, r)
		return
	}
	b := batch{sender: r.From, position: l.ordered.position}
	if kind != kindSubmit || l.self != l.view.Leader().ID || !l.view.Serves() || !b.parse(r.Msg) {
		return
	}
	if b.first < l.ordered.sent[b.sender] {
		l.port.Log().Debug("dropped a duplicate")
		return
	}
	if b.first > l.ordered.sent[b.sender] {
		// The one before was lost in a view change; the sender will submit both again.
		l.port.Log().Debug("dropped a batch that came too early")
		return
	}
	l.ordered.count(&b)
	stack.Down(l.port, layers.Cast{Msg: b.message(kindOrdered, b.position, uint64(b.sender)), Within: l.view.Number})
}

func (l *layer) onDeliver(d layers.Deliver) {
	kind, ok := d.Msg.Pop()
	if ok && kind == layers.Passing {
		stack.Up(l.port, d)
		return
	}
	var b batch
	if kind != kindOrdered || d.From != l.view.Leader().ID ||
		!codec.Pop(&d.Msg, &b.position, (*uint64)(&b.sender)) || !b.parse(d.Msg) {
		return
	}
	if l.catchUp != nil {
		l.postpone(b)
		return
	}
	l.deliver(&b)
}

func (l *layer) deliver(b *batch) {
	switch at := l.delivered.position; {
	case b.position < at:
		return // the snapshot held it
	case b.position > at:
		l.port.Fail(fmt.Errorf("messages %d to %d are missing from the order", at+1, b.position))
		return
	}
	l.delivered.count(b)
	rest := b.data
	for i := range b.count {
		var msg []byte
		msg, rest, _ = next(rest)
		stack.Up(l.port, totalorder.Deliver{Position: b.position + i + 1, From: b.sender, Msg: stack.NewMessage(msg)})
	}
	if b.sender == l.self && l.pending.Len() > 0 {
		own := l.pending.Pop()
		l.cost -= own.cost()
		l.checkWindow()
	}
}

func (l *layer) onInstalled(e view.Installed) {
	admitted := l.self == 0 && e.View.IsJoiner(e.Self.ID)
	l.self, l.view = e.Self.ID, e.View
	maps.DeleteFunc(l.delivered.sent, func(id view.ID, _ uint64) bool { return !e.View.Has(id) })
	l.ordered = tally{l.delivered.position, maps.Clone(l.delivered.sent)}
	stack.Up(l.port, e)
	if admitted {
		l.catchUp = &catchUp{}
		stack.Up(l.port, totalorder.NeedState{})
	}
	l.resubmit()
}

func (l *layer) resubmit() {
	for i := range l.pending.Len() {
		l.submit(l.pending.At(i))
	}
	l.checkWindow()
}

func (l *layer) onExcluded(e view.Excluded) {
	l.self, l.view, l.catchUp = 0, view.View{}, nil
	l.open, l.pending, l.cost = batch{}, queue.Queue[batch]{}, 0
	stack.Up(l.port, e)
	l.checkWindow()
}
