package statuspage

import (
	"context"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
)

// A processCollector collects the metrics of a process and all its replicas, for the registry of a
// [Handler]. It describes none beforehand, since the replicas come and go.
type processCollector struct {
	process Process
	catalog *catalog
}

func (processCollector) Describe(chan<- *prometheus.Desc) {}

func (c processCollector) Collect(out chan<- prometheus.Metric) {
	replicas := c.process.Replicas()
	// The stacks are asked side by side, so that several stuck ones delay the scrape no more than one.
	answers := make([]answer, len(replicas))
	var asking sync.WaitGroup
	for i := range replicas {
		asking.Go(func() { answers[i] = ask(replicas[i]) })
	}
	asking.Wait()

	s := scrape{catalog: c.catalog}
	s.addProcess(c.process)
	for i, name := range replicaNames(replicas) {
		s.addReplica(name, &replicas[i], answers[i])
	}
	s.send(out)
}

func ask(r Replica) answer {
	report, err := r.report(context.Background())
	return answer{report: report, err: err}
}

// sharedCatalog serves all replicaCollectors. Any two of them may meet in a registry, which refuses
// a name with two helps, kinds or sets of labels.
var sharedCatalog = newCatalog()

// A replicaCollector collects the metrics of one replica, for a registry of the user's.
type replicaCollector struct {
	replica func() Replica
	// descs always returns the same, since a registry finds the collector to unregister by them.
	descs func() []*prometheus.Desc
}

// Collector returns a collector of one replica's metrics, without those of the process.
func Collector(replica func() Replica) prometheus.Collector {
	c := &replicaCollector{replica: replica}
	c.descs = sync.OnceValue(func() []*prometheus.Desc { return c.scrape().descs })
	return c
}

func (c *replicaCollector) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range c.descs() {
		out <- desc
	}
}

func (c *replicaCollector) Collect(out chan<- prometheus.Metric) { c.scrape().send(out) }

// scrape is empty until the replica has a name, since only that sets its series apart from others.
func (c *replicaCollector) scrape() *scrape {
	a := ask(c.replica())
	r := c.replica() // a stack that had only just started has learned its name by now
	s := &scrape{catalog: sharedCatalog}
	if !r.lacksStatus() {
		s.addReplica(validText(r.Status.Name), &r, a)
	}
	return s
}
