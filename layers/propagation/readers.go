package propagation

import (
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
)

// readers decides when the application's queries may be answered. Queries have rising tickets, and
// an answer covers every ticket up to its own.
type readers struct {
	port       *stack.Port
	useBarrier bool
	serving    bool

	asked    uint64 // the latest ticket
	answered uint64 // the latest ticket that has been answered
	covered  uint64 // the latest ticket that the barrier under way covers; zero if there is none
}

func (r *readers) onQuery(q layers.Query) {
	r.asked = q.Ticket
	r.serve()
}

func (r *readers) setServing(serving bool) {
	r.serving = serving
	r.serve()
}

// reset runs when the process is excluded, after which its barrier never comes back.
func (r *readers) reset() {
	r.covered = 0
	r.setServing(false)
}

// serve answers the queries that wait, or sends a barrier for them.
func (r *readers) serve() {
	if r.asked == r.answered {
		return
	}
	if !r.useBarrier {
		r.answer(layers.Readable{Ticket: r.asked})
		return
	}
	if !r.serving {
		r.answer(layers.Readable{Ticket: r.asked, Refused: true})
		return
	}
	if r.covered == 0 {
		r.covered = r.asked
		stack.Down(r.port, totalorder.Broadcast{Msg: codec.Header(kindBarrier)})
	}
}

// onBarrier runs when this process's barrier is delivered. Queries that came after it was sent need
// another.
func (r *readers) onBarrier() {
	if r.covered > r.answered {
		r.answer(layers.Readable{Ticket: r.covered})
	}
	r.covered = 0
	r.serve()
}

func (r *readers) answer(e layers.Readable) {
	r.answered = e.Ticket
	stack.Up(r.port, e)
}
