package statuspage

import (
	"fmt"
	"strings"

	"github.com/pilha-go/pilha/stack"
)

// Prometheus refuses text that is not UTF-8, and two series with the same labels. Nothing keeps a
// user's layer from reporting either, so every name passes through this file.

func validText(text string) string { return strings.ToValidUTF8(text, "?") }

// distinctNames returns the items' names as valid text, with #2, #3 and so on after a name that is repeated.
func distinctNames[T any](items []T, nameOf func(T) string) []string {
	var names []string
	taken := map[string]bool{}
	uses := map[string]int{}
	for _, item := range items {
		base := validText(nameOf(item))
		name := base
		for taken[name] {
			uses[base]++
			name = fmt.Sprintf("%s#%d", base, uses[base]+1)
		}
		taken[name] = true
		names = append(names, name)
	}
	return names
}

func replicaNames(replicas []Replica) []string {
	return distinctNames(replicas, func(r Replica) string { return r.Status.Name })
}

func layerNames(report stack.Report) []string {
	return distinctNames(report, func(l stack.LayerReport) string { return l.Name })
}

func bufferNames(l stack.LayerReport) []string {
	return distinctNames(l.Buffers, func(b stack.BufferReport) string { return b.Name })
}

func sampleNames(m stack.Metric) []string {
	return distinctNames(m.Samples, func(s stack.Sample) string { return s.Of })
}
