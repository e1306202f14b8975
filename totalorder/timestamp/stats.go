package timestamp

import (
	"time"

	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// stats counts late batches and repairs, both as metrics and as figures of the process's status.
type stats struct {
	port          *stack.Port
	late, repairs uint64
	lateTotal     *stack.Counter
	repairsTotal  *stack.Counter
	lateLoggedAt  time.Time
}

func (s *stats) attach(p *stack.Port) {
	s.port = p
	s.lateTotal = p.NewCounter("late_total", "Batches that have taken longer than the bound.")
	s.repairsTotal = p.NewCounter("repairs_total",
		"Times that the state has been set back, to deliver a late batch in its place.")
	p.OnStart(func() error {
		stack.Up(p, view.Figure{Name: "late"})
		stack.Up(p, view.Figure{Name: "repairs"})
		return nil
	})
}

func (s *stats) countLate() {
	s.late++
	s.lateTotal.Add(1)
	stack.Up(s.port, view.Figure{Name: "late", Value: s.late})
}

func (s *stats) countRepair() {
	s.repairs++
	s.repairsTotal.Add(1)
	stack.Up(s.port, view.Figure{Name: "repairs", Value: s.repairs})
}
