package sequencer

import (
	"github.com/pilha-go/pilha/internal/batch"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
)

// sending is this process's side of its own broadcasts.
type sending struct {
	outbox batch.Outbox

	congested      bool
	congestedBelow bool
	castsPass      bool // a layer above casts past this one

	serving bool
	leaving bool // a Shutdown waits for the outbox to empty
}

func (l *layer) onBroadcast(b totalorder.Broadcast) {
	if l.self == 0 {
		return
	}
	if err := l.outbox.Add(&b.Msg); err != nil {
		l.port.Fail(err)
	}
	l.sender.Schedule()
	l.checkWindow()
}

// send runs as a task, so that a turn ends even in a group of one whose
// application answers each delivery with a broadcast.
func (l *layer) send() {
	l.outbox.Close()
	l.checkWindow()
	if l.view.Serves() && l.catchUp == nil {
		for b := l.outbox.Submit(); b != nil; b = l.outbox.Submit() {
			stack.Down(l.port, layers.Send{To: l.view.Leader().ID, Msg: b.Message(kindSubmit)})
		}
	}
	if l.leaving && (l.outbox.Empty() || !l.serving) {
		l.leaving = false
		stack.Down(l.port, stack.Shutdown{})
	}
}

func (l *layer) retire() {
	l.outbox.Retire()
	l.checkWindow()
	if l.leaving {
		l.sender.Schedule()
	}
}

// checkWindow tells the layers above when to wait. Congestion below concerns
// only those that cast: the senders' windows already bound the leader's casts,
// and its own application must not starve behind theirs.
func (l *layer) checkWindow() {
	if full := l.outbox.Full(len(l.view.Members)) || l.congestedBelow && l.castsPass; full != l.congested {
		l.congested = full
		stack.Up(l.port, layers.Congestion{Full: full})
	}
}
