package propagation

import (
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// writers decides when this process's updates are confirmed, and acknowledges those of the others.
type writers struct {
	port     *stack.Port
	awaitAll bool
	task     *stack.Task // runs acknowledge

	self     view.ID
	view     view.View
	position uint64 // how far this process has come in the order
	peers    []peer // the other members; empty unless awaitAll is set
	// unconfirmed holds the positions of this process's updates that have been applied here. It is
	// bounded by the number of writers that the application lets wait.
	unconfirmed queue.Queue[uint64]
}

// A peer is another member of the view.
type peer struct {
	id      view.ID
	applied uint64 // the highest position that it has acknowledged
	ackOwed bool   // it waits to hear how far this process has applied
}

func (w *writers) attach(p *stack.Port, awaitAll bool) {
	w.port = p
	w.awaitAll = awaitAll
	w.task = p.NewTask(w.acknowledge)
}

// reset runs when the process is excluded. Its unconfirmed updates are never confirmed.
func (w *writers) reset() {
	*w = writers{port: w.port, awaitAll: w.awaitAll, task: w.task}
}

// setView starts the acknowledgements afresh: every member tells every other how far it has come.
// That is needed because a new member has not acknowledged the updates in its snapshot.
func (w *writers) setView(v view.View, self view.ID) {
	w.self = self
	w.view = v
	w.peers = nil
	for _, m := range v.Members {
		if w.awaitAll && m.ID != self {
			w.peers = append(w.peers, peer{id: m.ID, ackOwed: true})
		}
	}
	w.task.Schedule()
}

func (w *writers) setPosition(position uint64) { w.position = position }

// appliedOwn records that the update at the current position is this process's own.
func (w *writers) appliedOwn() {
	if !w.awaitAll {
		stack.Up(w.port, layers.Confirm{Count: 1})
		return
	}
	w.unconfirmed.Push(w.position)
	w.task.Schedule()
}

// appliedFrom records that the update at the current position is another process's.
func (w *writers) appliedFrom(sender view.ID) {
	if p := w.peer(sender); p != nil {
		p.ackOwed = true
		w.task.Schedule()
	}
}

func (w *writers) onAck(from view.ID, position uint64) {
	if p := w.peer(from); p != nil {
		p.applied = max(p.applied, position)
		w.task.Schedule()
	}
}

func (w *writers) peer(id view.ID) *peer {
	for i := range w.peers {
		if w.peers[i].id == id {
			return &w.peers[i]
		}
	}
	return nil
}

// acknowledge sends the acknowledgements that are owed, and confirms what all members have applied.
// It runs as a task. By then the application has applied all that has been delivered, and one
// acknowledgement covers the whole turn.
func (w *writers) acknowledge() {
	if !w.view.IsMember(w.self) {
		return
	}
	appliedByAll := w.position
	for i := range w.peers {
		p := &w.peers[i]
		appliedByAll = min(appliedByAll, p.applied)
		if p.ackOwed {
			p.ackOwed = false
			stack.Down(w.port, layers.Send{To: p.id, Msg: codec.Header(kindApplied, w.position)})
		}
	}
	if w.view.Serves() {
		w.confirmUpTo(appliedByAll)
	}
}

func (w *writers) confirmUpTo(position uint64) {
	count := 0
	for w.unconfirmed.Len() > 0 && *w.unconfirmed.At(0) <= position {
		w.unconfirmed.Pop()
		count++
	}
	if count > 0 {
		stack.Up(w.port, layers.Confirm{Count: count})
	}
}
