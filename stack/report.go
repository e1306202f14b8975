package stack

import (
	"context"
	"slices"
)

// A Report is what a stack's layers measure, bottom first, between two handlers.
type Report []LayerReport

// A LayerReport is one layer's part of a [Report].
type LayerReport struct {
	Name string
	// Up and Down count the events that the layer has sent each way.
	Up, Down uint64
	// Buffers are those of [Port.Bound], and then "inbox", where posted functions wait.
	Buffers []BufferReport
	Metrics []Metric
}

// A BufferReport is how full one of a layer's buffers is.
type BufferReport struct {
	Name        string
	Size, Limit int
}

// Report reads all layers' metrics. It waits its turn like any posted function, so
// it also shows that the stack is running and not stuck.
func (s *Stack) Report(ctx context.Context) (Report, error) {
	p := s.bottom()
	answer := make(chan Report, 1)
	if err := p.Post(ctx, func() { answer <- s.report() }); err != nil {
		return nil, err
	}
	select {
	case r := <-answer:
		return r, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-s.stopping:
		return nil, p.Err()
	}
}

// Report is [Stack.Report], between turns.
func (d *Driver) Report() Report { return d.s.report() }

func (s *Stack) report() (r Report) {
	for _, p := range s.ports[1:s.top().index] {
		s.running = &callback{port: p, what: "a metric"}
		l := LayerReport{Name: p.name, Up: p.out[up].sent, Down: p.out[down].sent}
		for _, b := range p.buffers {
			l.Buffers = append(l.Buffers, BufferReport{b.Name, b.Size(), b.Limit})
		}
		l.Buffers = append(l.Buffers, BufferReport{"inbox", len(p.inbox), inboxSize})
		for _, m := range p.metrics {
			m.Samples = m.read()
			l.Metrics = append(l.Metrics, m.Metric)
		}
		r = append(r, l)
	}
	return r
}

// Samples returns the samples of the named metric, from the lowest layer that has it.
func (r Report) Samples(name string) []Sample {
	for _, l := range r {
		if i := slices.IndexFunc(l.Metrics, func(m Metric) bool { return m.Name == name }); i >= 0 {
			return l.Metrics[i].Samples
		}
	}
	return nil
}
