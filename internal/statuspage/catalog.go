package statuspage

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/pilha-go/pilha/stack"
)

// A family is all the series that are exported under one name. Prometheus requires them to have
// the same help and the same kind.
type family struct {
	name  string // without the prefix
	help  string
	kind  stack.MetricKind
	label string // tells one layer's samples apart, or is empty
}

// These families describe the process, each replica, and each layer, whatever the layers report themselves.
var (
	buildInfo = gauge("build_info", "Always 1.")

	stackUp = gauge("stack_up", "0 if the stack is stuck, and its other metrics are missing.")
	ready   = gauge("ready", "1 if STATUS says serving, which may take more than any one layer's serving.")
	leader  = gauge("is_leader", "1 if this replica orders the group's writes.")
	rival   = gauge("rival", "1 if a separate group of the same name has been met within a minute.")

	level = family{
		name:  "queue_size",
		help:  "How full one of a layer's queues is.",
		kind:  stack.KindGauge,
		label: "queue",
	}
	limit  = family{name: "queue_limit", help: "What that never exceeds.", kind: stack.KindGauge, label: "queue"}
	events = family{
		name:  "events_total",
		help:  "Events that a layer has sent up or down.",
		kind:  stack.KindCounter,
		label: "direction",
	}
)

func gauge(name, help string) family { return family{name: name, help: help, kind: stack.KindGauge} }

// seriesNames returns the names that the family takes up in Prometheus.
func (f family) seriesNames() []string {
	if f.kind == stack.KindHistogram {
		return []string{f.name, f.name + "_bucket", f.name + "_count", f.name + "_sum"}
	}
	return []string{f.name}
}

// A shape is what the metrics of several layers must have in common to form one family.
type shape struct {
	name  string
	kind  stack.MetricKind
	label string
}

// A catalog gives each metric of a layer its family. It never changes an answer, so a series keeps
// its name from one scrape to the next. It has one entry for each shape that the layers declare.
type catalog struct {
	mu       sync.Mutex
	families map[shape]family
	taken    map[string]bool // the series names of all families
}

func newCatalog() *catalog {
	c := &catalog{families: map[shape]family{}, taken: map[string]bool{}}
	for _, f := range []family{buildInfo, stackUp, ready, leader, rival, level, limit, events} {
		c.take(f)
	}
	return c
}

// notInName matches what a metric's name cannot contain.
var notInName = regexp.MustCompile(`[^a-z0-9]+`)

// familyOf returns the family of a layer's metric. The first metric of a shape gives the family its
// help. If another shape has taken the name, the layer's name is put in front of it.
func (c *catalog) familyOf(layer string, m stack.Metric) family {
	c.mu.Lock()
	defer c.mu.Unlock()
	key := shape{name: m.Name, kind: m.Kind, label: m.Label}
	if f, known := c.families[key]; known {
		return f
	}

	f := family{name: m.Name, kind: m.Kind, label: m.Label}
	f.help = cmp.Or(validText(m.Help), "The layer does not describe this metric.")
	if f.label == replicaLabel || f.label == layerLabel {
		f.label = "exported_" + f.label // as Prometheus does with a label that clashes with its own
	}
	qualifier := strings.Trim(notInName.ReplaceAllString(strings.ToLower(layer), "_"), "_")
	qualifier = cmp.Or(qualifier, "layer")
	if c.isTaken(f) {
		f.name = qualifier + "_" + m.Name
	}
	for n := 2; c.isTaken(f); n++ {
		f.name = fmt.Sprintf("%s_%d_%s", qualifier, n, m.Name)
	}
	c.take(f)
	c.families[key] = f
	return f
}

func (c *catalog) isTaken(f family) bool {
	return slices.ContainsFunc(f.seriesNames(), func(name string) bool { return c.taken[name] })
}

func (c *catalog) take(f family) {
	for _, name := range f.seriesNames() {
		c.taken[name] = true
	}
}
