package membership

import (
	"time"

	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// LagEvery is how often a process tells the others who is behind, if that has changed.
const LagEvery = time.Second

// Metrics are those of any layer that provides views.
type Metrics struct {
	Views, Exclusions *stack.Counter
}

// Measure describes the one metric that any membership layer has.
func (r *StatusReporter) Measure(p *stack.Port) {
	p.Gauge("serving", "1 if this process is serving.", func() float64 {
		if r.State() == view.Serving {
			return 1
		}
		return 0
	})
}

// Measure describes the metrics of a layer that provides views. Current returns its view, and lag
// returns how many bytes a process is behind.
func Measure(p *stack.Port, r *StatusReporter, current func() view.View, lag func(view.ID) int) Metrics {
	r.Measure(p)
	p.Gauge("view_number", "The number of the current view, or 0.",
		func() float64 { return float64(current().Number) })
	p.Gauge("view_members", "Members of the current view.",
		func() float64 { return float64(len(current().Members)) })
	p.Gauge("view_joiners", "Processes of the current view that are still catching up.",
		func() float64 { return float64(len(current().Joiners)) })
	const lagHelp = "What the group has sent and a member has not taken in, up to a second ago. " +
		"The largest is holding the group back."
	p.Gauges("member_lag_bytes", lagHelp, "member", func(report func(string, float64)) {
		for _, m := range current().All() {
			report(m.Name, float64(lag(m.ID)))
		}
	})
	return Metrics{
		Views:      p.NewCounter("views_total", "Views that this process has installed."),
		Exclusions: p.NewCounter("exclusions_total", "Times that the group has gone on without this process."),
	}
}
