package graphcsv

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// A role is what a column holds.
type role int

const (
	roleNone role = iota // it has no name, and must be empty
	roleIgnore
	roleProperty
	roleID
	roleLabel
	roleStart
	roleEnd
	roleType
)

var reserved = map[string]role{"ignore": roleIgnore, "id": roleID, "label": roleLabel, "start_id": roleStart, "end_id": roleEnd, "type": roleType}

// A kind is how a property's cells are read.
type kind int

const (
	kindString kind = iota
	kindInt
	kindFloat
	kindBoolean
	kindJSON
)

var kinds = map[string]kind{
	"string": kindString, "char": kindString, "json": kindJSON, "boolean": kindBoolean,
	"int": kindInt, "long": kindInt, "short": kindInt, "byte": kindInt, "float": kindFloat, "double": kindFloat,
	// The graph has no types for these, and keeps their text.
	"date": kindString, "time": kindString, "localtime": kindString, "datetime": kindString,
	"localdatetime": kindString, "duration": kindString, "point": kindString,
}

type column struct {
	title string // as the file has it
	role
	name  string // of the property; an id may be one too
	kind  kind
	array bool

	decimalComma, maybeGrouped bool // what its numbers have shown
}

type header struct {
	columns []column
	named   int // how many there are, up to the last that has a name
	edges   bool
}

// splitTitle returns a column's name, and its type in lower case and without Neo4j's id space.
func splitTitle(title string) (name, typ string) {
	title = unguard(strings.TrimSpace(title))
	i := strings.LastIndex(title, ":")
	if i < 0 {
		return title, "string"
	}
	typ, _, _ = strings.Cut(title[i+1:], "(")
	return strings.TrimSpace(title[:i]), strings.ToLower(strings.TrimSpace(typ))
}

func countReserved(titles []string) (n int) {
	for _, title := range titles {
		if _, typ := splitTitle(title); reserved[typ] >= roleID {
			n++
		}
	}
	return n
}

// isRepeated reports whether a row is the header again, as in files that have been joined.
func (h *header) isRepeated(cells []string) bool {
	return slices.EqualFunc(h.columns, cells, func(c column, cell string) bool { return c.title == strings.Trim(cell, " \ufeff") })
}

func (h *header) parse(titles []string) error {
	count := map[role]int{}
	for _, title := range titles {
		name, typ := splitTitle(title)
		c := column{title: strings.TrimSpace(title), role: reserved[typ], name: name}
		if c.role == roleNone && c.title != "" {
			var known bool
			typ, c.array = strings.CutSuffix(typ, "[]")
			if c.kind, known = kinds[typ]; !known || name == "" {
				return fmt.Errorf("the column %.60q needs a name and, after its last colon, a type: int, float, boolean, string or json, with [] for a list", c.title)
			}
			c.role = roleProperty
		}
		if c.role == roleProperty && slices.ContainsFunc(h.columns, func(o column) bool { return o.title == c.title }) {
			return fmt.Errorf("the column %.60q is there twice", c.title)
		}
		h.columns = append(h.columns, c)
		if count[c.role]++; c.role != roleNone {
			h.named = len(h.columns)
		}
	}
	switch h.edges = count[roleStart]+count[roleEnd]+count[roleType] > 0; {
	case h.edges && (count[roleStart] != 1 || count[roleEnd] != 1 || count[roleType] != 1 || count[roleID] > 1 || count[roleLabel] > 0):
		return errors.New("a file of edges has one column each of :START_ID, :END_ID and :TYPE, may have one :ID, and has no :LABEL")
	case !h.edges && count[roleID] != 1:
		return errors.New("a file of nodes has one column :ID")
	}
	return nil
}
