package propagation

import (
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// writers is what it takes to await all members.
type writers struct {
	acker    *stack.Task
	position uint64
	members  []member
	// unconfirmed holds the positions of this process's applied updates. The
	// application bounds it, by the writers that it lets wait.
	unconfirmed queue.Queue[uint64]
}

type member struct {
	id      view.ID
	applied uint64 // as far as it has told this process
	owed    bool   // it waits to hear how far this process has applied
}

func (l *layer) onApplied(from view.ID, own bool) {
	switch m := l.member(from); {
	case own && !l.cfg.AwaitAll:
		stack.Up(l.port, layers.Confirm{Count: 1})
	case own:
		l.unconfirmed.Push(l.position)
		l.acker.Schedule()
	case m != nil:
		m.owed = true
		l.acker.Schedule()
	}
}

func (l *layer) member(id view.ID) *member {
	for i := range l.members {
		if l.members[i].id == id {
			return &l.members[i]
		}
	}
	return nil
}

// recount has everyone tell everyone where they are: a new member has not
// acknowledged what it got in its snapshot.
func (l *layer) recount() {
	l.members = nil
	for _, m := range l.view.Members {
		if m.ID != l.self && l.cfg.AwaitAll {
			l.members = append(l.members, member{id: m.ID, owed: true})
		}
	}
	l.acker.Schedule()
}

func (l *layer) onReceive(r layers.Receive) {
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
func (l *layer) acknowledge() {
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
