package statuspage

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const (
	prefix       = "pilha_"
	replicaLabel = "replica"
	layerLabel   = "layer"
)

// A scrape turns reports into Prometheus's metrics.
type scrape struct {
	catalog *catalog
	descs   []*prometheus.Desc // also of the families that have no sample just now
	metrics []prometheus.Metric
}

// addProcess adds the metrics that belong to no replica.
func (s *scrape) addProcess(p Process) {
	s.addValue(buildInfo, prometheus.Labels{"app": validText(p.App), "version": validText(p.Version)}, 1)
	if p.Figures == nil {
		return
	}
	for _, f := range p.Figures() {
		s.addValue(s.catalog.familyOf(p.App, stack.Metric{Name: f.Name, Help: f.Help, Kind: f.Kind}), nil, f.Value)
	}
}

// An answer is a stack's report, or the reason why it has given none.
type answer struct {
	report stack.Report
	err    error
}

func (s *scrape) addReplica(name string, r *Replica, a answer) {
	labels := prometheus.Labels{replicaLabel: name}
	s.addValue(stackUp, labels, oneIf(a.err == nil))
	s.addValue(ready, labels, oneIf(r.Status.State == view.Serving))
	s.addValue(rival, labels, oneIf(r.Status.Rival != 0))
	if !r.Viewless {
		s.addValue(leader, labels, oneIf(r.leads()))
	}
	for i, layer := range layerNames(a.report) {
		s.addLayer(a.report[i], prometheus.Labels{replicaLabel: name, layerLabel: layer})
	}
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}

func (s *scrape) addLayer(l stack.LayerReport, labels prometheus.Labels) {
	s.add(events, labels, []stack.Sample{{Of: "up", Value: float64(l.Up)}, {Of: "down", Value: float64(l.Down)}})

	var sizes, limits []stack.Sample
	for i, name := range bufferNames(l) {
		sizes = append(sizes, stack.Sample{Of: name, Value: float64(l.Buffers[i].Size)})
		limits = append(limits, stack.Sample{Of: name, Value: float64(l.Buffers[i].Limit)})
	}
	s.add(level, labels, sizes)
	s.add(limit, labels, limits)

	for _, m := range l.Metrics {
		var samples []stack.Sample
		for i, name := range sampleNames(m) {
			sample := m.Samples[i]
			sample.Of = name
			samples = append(samples, sample)
		}
		s.add(s.catalog.familyOf(l.Name, m), labels, samples)
	}
}

func (s *scrape) addValue(f family, labels prometheus.Labels, value float64) {
	s.add(f, labels, []stack.Sample{{Value: value}})
}

// add adds the samples of one family that have these labels in common.
func (s *scrape) add(f family, labels prometheus.Labels, samples []stack.Sample) {
	var varying []string
	if f.label != "" {
		varying = []string{f.label}
	}
	desc := prometheus.NewDesc(prefix+f.name, f.help, varying, labels)
	s.descs = append(s.descs, desc)
	for _, sample := range samples {
		metric, err := newMetric(f, desc, sample)
		if err != nil {
			metric = prometheus.NewInvalidMetric(desc, err)
		}
		s.metrics = append(s.metrics, metric)
	}
}

func newMetric(f family, desc *prometheus.Desc, sample stack.Sample) (prometheus.Metric, error) {
	var of []string
	if f.label != "" {
		of = []string{sample.Of}
	}
	switch f.kind {
	case stack.KindHistogram:
		buckets := map[float64]uint64{}
		for _, b := range sample.Buckets {
			if b.UpTo != 0 { // the last bucket has no bound, and Prometheus adds that one itself
				buckets[b.UpTo.Seconds()] = b.Count
			}
		}
		return prometheus.NewConstHistogram(desc, observations(sample), sample.Value, buckets, of...)
	case stack.KindCounter:
		return prometheus.NewConstMetric(desc, prometheus.CounterValue, sample.Value, of...)
	default:
		return prometheus.NewConstMetric(desc, prometheus.GaugeValue, sample.Value, of...)
	}
}

// observations returns how many durations a histogram has counted.
func observations(histogram stack.Sample) uint64 {
	if len(histogram.Buckets) == 0 {
		return 0
	}
	return histogram.Buckets[len(histogram.Buckets)-1].Count
}

func (s *scrape) send(out chan<- prometheus.Metric) {
	for _, m := range s.metrics {
		out <- m
	}
}
