package graphcsv

import (
	"bufio"
	"cmp"
	"errors"
	"io"
	"maps"
	"math"
	"slices"
	"strings"
	"unicode"

	"github.com/pilha-go/pilha/apps/graph"
)

// A Writer writes a graph as two files, from which [Check] makes the same graph again. It
// must Survey all items, then Begin, Write each, and Flush.
type Writer struct {
	Nodes, Edges int // surveyed
	nodes, edges table
}

// A property has a column for each kind of value that it takes.
type property struct {
	name string
	kind kind
}

type table struct {
	wide    map[property]bool // has every column, and whether a whole number in it needs more than 32 bits
	columns []property
	out     *bufio.Writer
}

func (w *Writer) tableOf(it *graph.Item) *table {
	if it.IsEdge() {
		return &w.edges
	}
	return &w.nodes
}

// cellOf returns the kind of column for a value, and its cell. A string that a plain cell would not bring
// back whole is written as JSON.
func cellOf(v graph.Value) (kind, string) {
	raw := v.String()
	if text, ok := v.Text(); ok && !isBlank(text) && !strings.ContainsFunc(text, fragile) {
		return kindString, escapeFormulas(text)
	}
	if n, ok := v.Int(); ok && graph.Int(n) == v {
		return kindInt, raw
	}
	if _, ok := v.Bool(); ok {
		return kindBoolean, raw
	}
	if raw[0] == '-' || raw[0] >= '0' && raw[0] <= '9' {
		return kindFloat, raw
	}
	return kindJSON, strings.ReplaceAll(raw, ";", `\u003b`) // so that it needs no escapeFormulas
}

// fragile reports whether a plain cell might lose a character.
func fragile(r rune) bool { return r != '\n' && unicode.IsControl(r) }

// Survey finds the columns that an item needs.
func (w *Writer) Survey(it *graph.Item) {
	if it.IsEdge() {
		w.Edges++
	} else {
		w.Nodes++
	}
	t := w.tableOf(it)
	if t.wide == nil {
		t.wide = map[property]bool{}
	}
	for name, v := range it.Props {
		k, _ := cellOf(v)
		n, _ := v.Int()
		column := property{name, k}
		t.wide[column] = t.wide[column] || n < math.MinInt32 || n > math.MaxInt32
	}
}

// Begin writes the headers.
func (w *Writer) Begin(nodes, edges io.Writer) {
	w.nodes.begin(nodes, ":ID,:LABEL")
	w.edges.begin(edges, ":ID,:START_ID,:END_ID,:TYPE")
}

var suffixes = [...]string{kindInt: ":int", kindFloat: ":double", kindBoolean: ":boolean", kindJSON: ":json"}

func (t *table) begin(out io.Writer, reserved string) {
	t.out = bufio.NewWriterSize(out, 256<<10)
	t.columns = slices.SortedFunc(maps.Keys(t.wide), func(a, b property) int {
		return cmp.Or(strings.Compare(a.name, b.name), cmp.Compare(a.kind, b.kind))
	})
	line := []byte(reserved)
	for _, c := range t.columns {
		suffix := suffixes[c.kind]
		if t.wide[c] {
			suffix = ":long"
		} else if c.kind == kindString && strings.Contains(c.name, ":") {
			suffix = ":string"
		}
		line = appendCell(append(line, ','), escapeFormulas(c.name)+suffix)
	}
	_, _ = t.out.Write(append(line, '\n')) // Flush returns the first error
}

func appendCell(line []byte, cell string) []byte {
	if !strings.ContainsAny(cell, ",;|\"\n") && !strings.HasPrefix(cell, " ") {
		return append(line, cell...)
	}
	line = append(line, '"')
	line = append(line, strings.ReplaceAll(cell, `"`, `""`)...)
	return append(line, '"')
}

// Write adds an item that has been surveyed.
func (w *Writer) Write(it *graph.Item) error {
	t := w.tableOf(it)
	line := appendCell(t.out.AvailableBuffer(), escapeFormulas(it.ID))
	if it.IsEdge() {
		for _, name := range [...]string{it.From, it.To, it.Type} {
			line = appendCell(append(line, ','), escapeFormulas(name))
		}
	} else {
		line = appendCell(append(line, ','), escapeFormulas(strings.Join(it.Labels, ";")))
	}
	for _, c := range t.columns {
		line = append(line, ',')
		if v, set := it.Props[c.name]; set {
			if k, cell := cellOf(v); k == c.kind {
				line = appendCell(line, cell)
			}
		}
	}
	_, err := t.out.Write(append(line, '\n'))
	return err
}

// Flush ends the files.
func (w *Writer) Flush() error { return errors.Join(w.nodes.out.Flush(), w.edges.out.Flush()) }
