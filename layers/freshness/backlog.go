package freshness

import (
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A backlog holds the pending updates, and hands them to the application.
type backlog struct {
	port     *stack.Port
	graph    graph
	applied  *stack.Counter
	reported int // the number of pending updates, as last reported
}

// apply applies pending updates, each of which must come after its predecessors.
func (b *backlog) apply(updates ...*update) {
	for _, u := range updates {
		stack.Up(b.port, layers.Apply{Msg: stack.NewMessage(u.data)})
		b.graph.remove(u)
	}
	b.applied.Add(uint64(len(updates)))
}

// report shows the number of pending updates in the process's status, if it has changed.
func (b *backlog) report() {
	if b.reported != b.graph.pending {
		b.reported = b.graph.pending
		stack.Up(b.port, view.Figure{Name: "pending", Value: uint64(b.reported)})
	}
}
