package propagation

import (
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// Atomic returns a layer under which reads and writes are linearizable: once
// anyone has seen a write, every later read on any replica sees it.
//
// A writer is answered when every member of the view has applied its update or
// has been excluded. A reader is answered when a barrier has come through the
// order that was sent after the reader arrived, so a replica that has been cut
// off cannot answer from the past. Readers that wait together share a barrier.
func Atomic() stack.Layer { return &atomic{} }

type atomic struct {
	port    *stack.Port
	acker   *stack.Task
	self    view.ID
	view    view.View
	serving bool

	position uint64
	members  []member
	// unconfirmed holds the positions of this process's applied updates. The
	// application bounds it, by the writers that it lets wait.
	unconfirmed queue.Queue[uint64]

	// Tickets: the latest, the latest answered, and the latest that the barrier
	// under way covers (zero if there is none).
	asked, answered, covered uint64
}

type member struct {
	id      view.ID
	applied uint64 // as far as it has told this process
	owed    bool   // it waits to hear how far this process has applied
}

func (*atomic) Spec() stack.Spec { return spec("atomic") }

func (l *atomic) Attach(p *stack.Port) error {
	l.port, l.acker = p, p.NewTask(l.acknowledge)
	attachWrites(p)
	stack.OnUp(p, l.onDeliver)
	stack.OnUp(p, l.onReceive)
	stack.OnUp(p, l.onInstalled)
	stack.OnUp(p, func(r totalorder.Restore) {
		if r.Last {
			l.position = r.Position
		}
		stack.Up(p, r)
	})
	stack.OnUp(p, func(s view.Status) {
		l.serving = s.State == view.Serving
		stack.Up(p, s)
		l.serveReads()
	})
	stack.OnUp(p, func(e view.Excluded) {
		l.view, l.members, l.unconfirmed, l.covered = view.View{}, nil, queue.Queue[uint64]{}, 0
		l.serving = false
		stack.Up(p, e)
		l.serveReads()
	})
	stack.OnDown(p, func(q layers.Query) {
		l.asked = q.Ticket
		l.serveReads()
	})
	stack.OnDown(p, func(s layers.Send) {
		s.Msg.Push(layers.Passing)
		stack.Down(p, s)
	})
	return nil
}

func (l *atomic) serveReads() {
	switch {
	case l.asked == l.answered:
	case !l.serving:
		l.answered = l.asked
		stack.Up(l.port, layers.Readable{Ticket: l.asked, Refused: true})
	case l.covered == 0:
		l.covered = l.asked
		stack.Down(l.port, totalorder.Broadcast{Msg: codec.Header(kindBarrier)})
	}
}

func (l *atomic) onDeliver(d totalorder.Deliver) {
	l.position = d.Position
	own := d.From == l.self
	switch kind, ok := d.Msg.Pop(); {
	case ok && kind == layers.Passing:
		stack.Up(l.port, d)
	case kind == kindUpdate:
		stack.Up(l.port, layers.Apply{Msg: d.Msg, Own: own})
		if own {
			l.unconfirmed.Push(d.Position)
		} else if m := l.member(d.From); m != nil {
			m.owed = true
		}
		l.acker.Schedule()
	case kind == kindBarrier && own:
		if l.covered > l.answered {
			l.answered = l.covered
			stack.Up(l.port, layers.Readable{Ticket: l.answered})
		}
		l.covered = 0
		l.serveReads()
	}
}

func (l *atomic) member(id view.ID) *member {
	for i := range l.members {
		if l.members[i].id == id {
			return &l.members[i]
		}
	}
	return nil
}

// onInstalled has everyone tell everyone where they are: a new member has not
// acknowledged what it got in its snapshot.
func (l *atomic) onInstalled(e view.Installed) {
	l.self, l.view, l.members = e.Self.ID, e.View, nil
	for _, m := range e.View.Members {
		if m.ID != l.self {
			l.members = append(l.members, member{id: m.ID, owed: true})
		}
	}
	stack.Up(l.port, e)
	l.acker.Schedule()
}

func (l *atomic) onReceive(r layers.Receive) {
	kind, ok := r.Msg.Pop()
	if ok && kind == layers.Passing {
		stack.Up(l.port, r)
		return
	}
	applied, ok := r.Msg.Pop()
	if m := l.member(r.From); ok && kind == kindApplied && m != nil {
		m.applied = max(m.applied, applied)
		l.acker.Schedule()
	}
}

// acknowledge runs as a task, so the application has applied all that has been
// delivered, and one acknowledgement covers the whole turn.
func (l *atomic) acknowledge() {
	if !l.view.IsMember(l.self) {
		return
	}
	everywhere := l.position
	for i := range l.members {
		m := &l.members[i]
		everywhere = min(everywhere, m.applied)
		if m.owed {
			m.owed = false
			stack.Down(l.port, layers.Send{To: m.id, Msg: codec.Header(kindApplied, l.position)})
		}
	}
	count := 0
	for ; l.view.Serves() && l.unconfirmed.Len() > 0 && *l.unconfirmed.At(0) <= everywhere; count++ {
		l.unconfirmed.Pop()
	}
	if count > 0 {
		stack.Up(l.port, layers.Confirm{Count: count})
	}
}
