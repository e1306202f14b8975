package propagation

import (
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
)

// readers has tickets: the latest, the latest answered, and the latest that the barrier under
// way covers (zero if there is none).
type readers struct{ asked, answered, covered uint64 }

func (l *layer) serveReads() {
	switch {
	case l.asked == l.answered:
	case !l.cfg.Barrier || !l.serving:
		l.answered = l.asked
		stack.Up(l.port, layers.Readable{Ticket: l.asked, Refused: l.cfg.Barrier})
	case l.covered == 0:
		l.covered = l.asked
		stack.Down(l.port, totalorder.Broadcast{Msg: codec.Header(kindBarrier)})
	}
}

func (l *layer) onBarrier() {
	if l.covered > l.answered {
		l.answered = l.covered
		stack.Up(l.port, layers.Readable{Ticket: l.answered})
	}
	l.covered = 0
	l.serveReads()
}
