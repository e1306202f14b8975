//go:build linux

package main

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"text/tabwriter"

	"github.com/dustin/go-humanize"
)

const (
	pilha           = "Pilha"
	pilhaBestEffort = "Pilha, best effort"
	pilhaOnRaft     = "Pilha on raft"
	pilhaOnDisk     = "Pilha --data"
)

// A figure is something that is measured.
type figure struct{ title, unit string }

// A noter takes one reading of one system.
type noter func(figure, float64)

// results keep figures and systems in the order of their first readings.
type results struct {
	figures  []figure
	systems  map[figure][]string
	readings map[series][]float64
}

type series struct {
	figure
	system string
}

func (r *results) noter(system string) noter {
	if r.readings == nil {
		r.systems = map[figure][]string{}
		r.readings = map[series][]float64{}
	}
	return func(f figure, value float64) {
		s := series{f, system}
		if r.systems[f] == nil {
			r.figures = append(r.figures, f)
		}
		if r.readings[s] == nil {
			r.systems[f] = append(r.systems[f], system)
		}
		r.readings[s] = append(r.readings[s], value)
	}
}

// median returns NaN if there are no values.
func median(values []float64) float64 {
	if len(values) == 0 {
		return math.NaN()
	}
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

func (r *results) median(f figure, system string) float64 {
	return median(r.readings[series{f, system}])
}

// number shows three significant digits.
func number(v float64) string {
	rounded, _ := strconv.ParseFloat(fmt.Sprintf("%.3g", v), 64) // it has just been formatted
	return humanize.Commaf(rounded)
}

func (r *results) print(out io.Writer) {
	w := tabwriter.NewWriter(out, 0, 0, 3, ' ', 0)
	for _, f := range r.figures {
		_, _ = fmt.Fprintf(w, "\n%s (%s)\n", f.title, f.unit)
		for _, system := range r.systems[f] {
			values := r.readings[series{f, system}]
			_, _ = fmt.Fprintf(w, "  %s\t%s\t", system, number(median(values)))
			if len(values) > 1 {
				_, _ = fmt.Fprintf(w, "%s to %s", number(slices.Min(values)), number(slices.Max(values)))
			}
			ratio := r.median(f, pilha) / median(values)
			if system != pilha && !math.IsNaN(ratio) && !math.IsInf(ratio, 0) {
				_, _ = fmt.Fprintf(w, "\tPilha's is %s× that", number(ratio))
			}
			_, _ = fmt.Fprintln(w)
		}
	}
	heading := "\nTargets\n"
	for _, t := range r.targets() {
		if !math.IsNaN(t.got) {
			_, _ = fmt.Fprintf(w, "%s  %s\t%s\t%s %s\t%s\n",
				heading, t.what, number(t.got), t.side, number(t.bound), t.verdict())
			heading = ""
		}
	}
	_ = w.Flush() // there is nowhere else to say it
}
