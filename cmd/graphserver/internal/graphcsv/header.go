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

// reserved has the types that give a column a role other than a property's.
var reserved = map[string]role{
	"ignore":   roleIgnore,
	"id":       roleID,
	"label":    roleLabel,
	"start_id": roleStart,
	"end_id":   roleEnd,
	"type":     roleType,
}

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

	// These record what the column's numbers have looked like so far.
	decimalComma bool // one had a comma that must be decimal, as in 1,5
	maybeGrouped bool // one may have had a separator of thousands, as in 1,234
}

type header struct {
	columns []column
	named   int  // how many columns there are, up to the last that has a name
	edges   bool // the file holds edges, and not nodes
}

// splitTitle returns a column's name, and its type in lower case and without Neo4j's id space.
func splitTitle(title string) (name, typ string) {
	title = unescapeFormulas(strings.TrimSpace(title))
	i := strings.LastIndex(title, ":")
	if i < 0 {
		return title, "string"
	}
	typ, _, _ = strings.Cut(title[i+1:], "(")
	return strings.TrimSpace(title[:i]), strings.ToLower(strings.TrimSpace(typ))
}

// countReserved counts the titles that mark a header: :ID, :LABEL, :START_ID, :END_ID and :TYPE.
func countReserved(titles []string) (n int) {
	for _, title := range titles {
		_, typ := splitTitle(title)
		if role, isReserved := reserved[typ]; isReserved && role != roleIgnore {
			n++
		}
	}
	return n
}

// isRepeated reports whether a row is the header again, as in files that have been joined.
func (h *header) isRepeated(cells []string) bool {
	return slices.EqualFunc(h.columns, cells, func(c column, cell string) bool {
		return c.title == strings.Trim(cell, " \ufeff")
	})
}

func parseColumn(title string) (column, error) {
	name, typ := splitTitle(title)
	c := column{title: strings.TrimSpace(title), role: reserved[typ], name: name}
	if c.role != roleNone || c.title == "" {
		return c, nil
	}
	typ, c.array = strings.CutSuffix(typ, "[]")
	kind, known := kinds[typ]
	if !known || name == "" {
		return c, fmt.Errorf("the column %.60q needs a name and, after its last colon, a type: "+
			"int, float, boolean, string or json, with [] for a list", c.title)
	}
	c.role = roleProperty
	c.kind = kind
	return c, nil
}

func (h *header) parse(titles []string) error {
	count := map[role]int{}
	for _, title := range titles {
		c, err := parseColumn(title)
		if err != nil {
			return err
		}
		hasSameTitle := func(other column) bool { return other.title == c.title }
		if c.role == roleProperty && slices.ContainsFunc(h.columns, hasSameTitle) {
			return fmt.Errorf("the column %.60q is there twice", c.title)
		}
		h.columns = append(h.columns, c)
		count[c.role]++
		if c.role != roleNone {
			h.named = len(h.columns)
		}
	}
	h.edges = count[roleStart]+count[roleEnd]+count[roleType] > 0
	if !h.edges {
		if count[roleID] != 1 {
			return errors.New("a file of nodes has one column :ID")
		}
		return nil
	}
	hasEndsAndType := count[roleStart] == 1 && count[roleEnd] == 1 && count[roleType] == 1
	if !hasEndsAndType || count[roleID] > 1 || count[roleLabel] > 0 {
		return errors.New("a file of edges has one column each of :START_ID, :END_ID and :TYPE, " +
			"may have one :ID, and has no :LABEL")
	}
	return nil
}
