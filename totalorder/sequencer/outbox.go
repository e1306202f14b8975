package sequencer

import (
	"errors"
	"fmt"

	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
)

const (
	// batchSize is where a batch is closed. One large message may pass it.
	batchSize = 64 << 10
	// A sender is congested once its undelivered batches pass its share of
	// groupWindow, or maxWindow. That bounds what waits at the leader.
	groupWindow = 16 << 20
	maxWindow   = 2 << 20
)

// outbox holds this process's own broadcasts until it has delivered them.
type outbox struct {
	open      batch
	sizeHint  int
	pending   queue.Queue[batch] // closed
	submitted int                // how many of those have gone to this view's leader
	cost      int                // of pending

	congested      bool
	congestedBelow bool
	castsPass      bool // a layer above casts past this one

	serving bool
	leaving bool // a Shutdown waits for pending to empty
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
		l.closeBatch()
	}
	if l.open.count == 0 {
		l.open.data = make([]byte, 0, max(size+8, l.sizeHint))
		l.sender.Schedule()
	}
	l.open.add(&b.Msg)
}

func (l *layer) closeBatch() {
	b := l.open
	if b.count == 0 {
		return
	}
	l.open, l.sizeHint = batch{first: b.first + b.count}, min(len(b.data), batchSize)
	l.pending.Push(b)
	l.cost += b.cost()
	l.checkWindow()
}

// send runs as a task, so that a turn ends even in a group of one whose
// application answers each delivery with a broadcast.
func (l *layer) send() {
	l.closeBatch()
	for ; l.submitted < l.pending.Len() && l.view.Serves() && l.catchUp == nil; l.submitted++ {
		stack.Down(l.port, layers.Send{To: l.view.Leader().ID, Msg: l.pending.At(l.submitted).message(kindSubmit)})
	}
	if l.leaving && (l.pending.Len() == 0 || !l.serving) {
		l.leaving = false
		stack.Down(l.port, stack.Shutdown{})
	}
}

// retire drops the oldest pending batch, which has been delivered.
func (l *layer) retire() {
	if l.pending.Len() == 0 {
		return
	}
	own := l.pending.Pop()
	l.cost, l.submitted = l.cost-own.cost(), max(l.submitted-1, 0)
	l.checkWindow()
	if l.leaving {
		l.sender.Schedule()
	}
}

// checkWindow tells the layers above when to wait. Congestion below concerns
// only those that cast: the senders' windows already bound the leader's casts,
// and its own application must not starve behind theirs.
func (l *layer) checkWindow() {
	window := min(maxWindow, groupWindow/max(1, len(l.view.Members)))
	if full := l.cost > window || l.congestedBelow && l.castsPass; full != l.congested {
		l.congested = full
		stack.Up(l.port, layers.Congestion{Full: full})
	}
}
