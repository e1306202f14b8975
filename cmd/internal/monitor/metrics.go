package monitor

import (
	"context"
	"fmt"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A collector turns reports into metrics. It describes none beforehand, since only
// the layers know theirs.
type collector struct{ Process }

func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	s := scrape{out: out, first: map[string]stack.Metric{}}
	s.add(buildInfo, 1, "app", c.App, "version", c.Version)
	if c.Figures != nil {
		for _, f := range c.Figures() {
			s.add(stack.Metric{Name: f.Name, Help: f.Help, Kind: f.Kind}, f.Value)
		}
	}
	for _, r := range c.Replicas() {
		report, err := r.report(context.Background())
		s.add(stackUp, oneIf(err == nil), "replica", r.Status.Name)
		s.add(ready, oneIf(r.Status.State == view.Serving), "replica", r.Status.Name)
		s.add(rival, oneIf(r.Status.Rival != 0), "replica", r.Status.Name)
		if !r.Viewless {
			s.add(leader, oneIf(r.leads()), "replica", r.Status.Name)
		}
		for i, name := range layerNames(report) {
			s.layer(report[i], "replica", r.Status.Name, "layer", name)
		}
	}
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}

// layerNames returns the layers' names, with #2, #3 and so on after a name that is repeated.
func layerNames(report stack.Report) (names []string) {
	seen := map[string]int{}
	for _, l := range report {
		seen[l.Name]++
		if seen[l.Name] > 1 {
			l.Name = fmt.Sprintf("%s#%d", l.Name, seen[l.Name])
		}
		names = append(names, l.Name)
	}
	return names
}

// A scrape is one collection of the metrics.
type scrape struct {
	out   chan<- prometheus.Metric
	first map[string]stack.Metric // the first metric of each name, whose help is used for all of that name
}

func gauge(name, help string) stack.Metric {
	return stack.Metric{Name: name, Help: help, Kind: stack.KindGauge}
}

// These metrics describe the process, each replica, and each layer, whatever the layers report themselves.
var (
	buildInfo = gauge("build_info", "Always 1.")

	stackUp = gauge("stack_up", "0 if the stack is stuck, and its other metrics are missing.")
	ready   = gauge("ready", "1 if STATUS says serving, which may take more than any one layer's serving.")
	leader  = gauge("is_leader", "1 if this replica orders the group's writes.")
	rival   = gauge("rival", "1 if a separate group of the same name has been met within a minute.")

	level  = gauge("queue_size", "How full one of a layer's queues is.")
	limit  = gauge("queue_limit", "What that never exceeds.")
	events = stack.Metric{
		Name: "events_total",
		Help: "Events that a layer has sent up or down.",
		Kind: stack.KindCounter,
	}
)

func (s scrape) layer(l stack.LayerReport, labels ...string) {
	with := func(more ...string) []string { return append(more, labels...) }
	s.add(events, float64(l.Up), with("direction", "up")...)
	s.add(events, float64(l.Down), with("direction", "down")...)
	for _, b := range l.Buffers {
		s.add(level, float64(b.Size), with("queue", b.Name)...)
		s.add(limit, float64(b.Limit), with("queue", b.Name)...)
	}
	for _, m := range l.Metrics {
		for _, sample := range m.Samples {
			if m.Label == "" {
				s.sample(m, sample, labels)
			} else {
				s.sample(m, sample, with(m.Label, sample.Of))
			}
		}
	}
}

func (s scrape) add(m stack.Metric, value float64, labels ...string) {
	s.sample(m, stack.Sample{Value: value}, labels)
}

// sample sends one value of a metric. The labels alternate between names and values.
func (s scrape) sample(m stack.Metric, sample stack.Sample, labels []string) {
	if _, known := s.first[m.Name]; !known {
		s.first[m.Name] = m
	}
	var names, values []string
	for i := 0; i < len(labels); i += 2 {
		names = append(names, labels[i])
		values = append(values, strings.ToValidUTF8(labels[i+1], "?"))
	}
	desc := prometheus.NewDesc("pilha_"+m.Name, s.first[m.Name].Help, names, nil)
	var metric prometheus.Metric
	var err error
	switch m.Kind {
	case stack.KindHistogram:
		last := len(sample.Buckets) - 1
		buckets := map[float64]uint64{}
		for _, b := range sample.Buckets[:last] {
			buckets[b.UpTo.Seconds()] = b.Count
		}
		metric, err = prometheus.NewConstHistogram(desc, sample.Buckets[last].Count, sample.Value, buckets, values...)
	case stack.KindCounter:
		metric, err = prometheus.NewConstMetric(desc, prometheus.CounterValue, sample.Value, values...)
	default:
		metric, err = prometheus.NewConstMetric(desc, prometheus.GaugeValue, sample.Value, values...)
	}
	if err != nil {
		metric = prometheus.NewInvalidMetric(desc, err)
	}
	s.out <- metric
}
