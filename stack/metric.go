package stack

import (
	"fmt"
	"regexp"
	"slices"
	"time"
)

// A MetricKind is how a metric's values are to be read.
type MetricKind int

// The kinds of metric.
const (
	KindCounter   MetricKind = iota // only ever grows
	KindGauge                       // goes up and down
	KindHistogram                   // durations, in seconds
)

// A Metric is something that a layer measures, with its values at one moment.
type Metric struct {
	// Name is in lower case with underscores, and ends with its unit: "lag_bytes".
	// A counter's ends with "_total".
	Name string
	Help string
	Kind MetricKind
	// Label, if set, says what tells the samples apart: "member".
	Label   string
	Samples []Sample
}

// A Sample is one value of a metric.
type Sample struct {
	Of    string  // the label's value
	Value float64 // of a histogram, the sum
	// Buckets are a histogram's, by rising bound. The last has no bound, and counts all durations.
	Buckets []Bucket
}

// A Bucket counts the durations up to a bound.
type Bucket struct {
	UpTo  time.Duration
	Count uint64
}

type metric struct {
	Metric
	read func() []Sample
}

var metricName = regexp.MustCompile(`^[a-z][a-z0-9_]*$`)

func (p *Port) addMetric(m Metric, read func() []Sample) {
	if p.stack.attached {
		panic("described a metric outside Attach")
	}
	validLabel := m.Label == "" || metricName.MatchString(m.Label)
	if !metricName.MatchString(m.Name) || !validLabel {
		panic(fmt.Sprintf("the metric %q: a name or a label is lower-case letters, digits and underscores", m.Name))
	}
	if slices.ContainsFunc(p.metrics, func(o metric) bool { return o.Name == m.Name }) {
		panic(fmt.Sprintf("described the metric %q twice", m.Name))
	}
	p.metrics = append(p.metrics, metric{m, read})
}

// A Counter counts something for a layer. Like the layer's other state, it
// belongs to its handlers.
type Counter struct{ n uint64 }

// Add counts n more.
func (c *Counter) Add(n uint64) { c.n += n }

// NewCounter returns a counter that shows in the stack's [Report]. It, and the
// other methods that describe a metric, may be called only in Attach.
func (p *Port) NewCounter(name, help string) *Counter {
	c := &Counter{}
	read := func() []Sample { return []Sample{{Value: float64(c.n)}} }
	p.addMetric(Metric{Name: name, Help: help, Kind: KindCounter}, read)
	return c
}

// Gauge describes a value that is read, by a handler, for each [Report].
func (p *Port) Gauge(name, help string, value func() float64) {
	read := func() []Sample { return []Sample{{Value: value()}} }
	p.addMetric(Metric{Name: name, Help: help, Kind: KindGauge}, read)
}

// Gauges is [Port.Gauge] for one value of each of several things, such as members.
func (p *Port) Gauges(name, help, label string, each func(report func(of string, value float64))) {
	p.addMetric(Metric{Name: name, Help: help, Kind: KindGauge, Label: label}, func() (samples []Sample) {
		each(func(of string, value float64) { samples = append(samples, Sample{Of: of, Value: value}) })
		return samples
	})
}

// A histogram's bounds double from firstBound, up to 13 s.
const (
	firstBound = 50 * time.Microsecond
	bounds     = 19
)

// A Histogram counts durations for a layer.
type Histogram struct {
	counts [bounds + 1]uint64
	sum    float64
}

// Observe counts one duration.
func (h *Histogram) Observe(d time.Duration) {
	i := 0
	for i < bounds && d > firstBound<<i {
		i++
	}
	h.counts[i]++
	h.sum += d.Seconds()
}

// NewHistogram returns a histogram that shows in the stack's [Report].
func (p *Port) NewHistogram(name, help string) *Histogram {
	h := &Histogram{}
	p.addMetric(Metric{Name: name, Help: help, Kind: KindHistogram}, h.read)
	return h
}

// read returns the histogram as one sample, in which each bucket includes the ones before it.
func (h *Histogram) read() []Sample {
	sample := Sample{Value: h.sum}
	var total uint64
	for i, n := range h.counts {
		total += n
		sample.Buckets = append(sample.Buckets, Bucket{UpTo: firstBound << i, Count: total})
	}
	sample.Buckets[bounds].UpTo = 0
	return []Sample{sample}
}
