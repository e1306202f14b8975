package optimistic

import (
	"time"

	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// At most logBurst conflicts are logged in each logPeriod.
const (
	logPeriod = time.Second
	logBurst  = 10
)

// conflictsFigure names the count of conflicts in the process's status.
const conflictsFigure = "conflicts"

// A conflictLog counts every conflict, and logs some of them.
type conflictLog struct {
	port    *stack.Port
	counter *stack.Counter

	total     uint64
	published uint64 // the total as the layers above have it

	periodStart time.Time
	inPeriod    int
}

func newConflictLog(p *stack.Port) conflictLog {
	counter := p.NewCounter("conflicts_total", "Times that a write has come which was concurrent with another.")
	return conflictLog{port: p, counter: counter}
}

func (c *conflictLog) record(conflict Conflict, resolver string) {
	c.total++
	c.counter.Add(1)

	if now := c.port.Now(); now.Sub(c.periodStart) >= logPeriod {
		c.periodStart = now
		c.inPeriod = 0
	}
	c.inPeriod++
	if c.inPeriod > logBurst {
		return
	}
	var sites []string
	for _, w := range conflict.Writes {
		sites = append(sites, w.Site)
	}
	c.port.Log().Warn("resolved a conflict",
		"key", conflict.Key, "sites", sites, "by", resolver, "conflicts", c.total,
		"event", logevent.OptimisticConflictResolved)
}

// publish sends the total up, if it has changed.
func (c *conflictLog) publish() {
	if c.published != c.total {
		c.published = c.total
		stack.Up(c.port, view.Figure{Name: conflictsFigure, Value: c.total})
	}
}
