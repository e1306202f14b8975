package graphcsv

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/pilha-go/pilha/apps/graph"
)

func nameIn(cell string) string { return unescapeFormulas(strings.TrimSpace(cell)) }

// fill makes an item of a row's cells.
func (f *file) fill(it *graph.Item, cells []string) error {
	if len(cells) < f.named || len(cells) > len(f.columns) {
		return fmt.Errorf("the row's cells number %d, and the header's %d; a cell with %q in it is put in quotes",
			len(cells), len(f.columns), f.comma)
	}
	for i, cell := range cells {
		c := &f.columns[i]
		if isBlank(cell) || c.role == roleIgnore {
			continue
		}
		if c.role == roleNone {
			return fmt.Errorf("cell %d, %.40q, is in a column without a name; name it, or call it :IGNORE", i+1, cell)
		}
		if err := c.store(it, cell); err != nil {
			return err
		}
	}
	hasEndsAndType := it.From != "" && it.To != "" && it.Type != ""
	switch {
	case f.edges && !hasEndsAndType:
		return errors.New("an edge needs its :START_ID, :END_ID and :TYPE")
	case !f.edges && it.ID == "":
		return errors.New("a node needs its :ID")
	}
	return nil
}

// store puts a cell of this column into the item.
func (c *column) store(it *graph.Item, cell string) error {
	switch c.role {
	case roleID:
		it.ID = nameIn(cell)
		if c.name != "" {
			return setProperty(it, c.name, graph.Text(it.ID))
		}
	case roleLabel:
		for text := range strings.SplitSeq(cell, ";") {
			if label := nameIn(text); label != "" {
				it.Labels = append(it.Labels, label)
			}
		}
	case roleStart:
		it.From = nameIn(cell)
	case roleEnd:
		it.To = nameIn(cell)
	case roleType:
		it.Type = nameIn(cell)
	default:
		value, err := c.value(cell)
		if err != nil {
			return fmt.Errorf("%.40q in the column %.60q %w", cell, c.title, err)
		}
		return setProperty(it, c.name, value)
	}
	return nil
}

// setProperty ignores null, which is the zero value.
func setProperty(it *graph.Item, name string, value graph.Value) error {
	if value == (graph.Value{}) {
		return nil
	}
	if _, twice := it.Props[name]; twice {
		return fmt.Errorf("two columns give the property %.60q a value", name)
	}
	if it.Props == nil {
		it.Props = graph.Props{}
	}
	it.Props[name] = value
	return nil
}

// value parses a cell. The text of an error is to follow the cell, as in "x" is not a number.
func (c *column) value(cell string) (graph.Value, error) {
	if !c.array {
		return c.scalar(cell)
	}
	var elements []string
	for element := range strings.SplitSeq(cell, ";") {
		v, err := c.scalar(element)
		if err != nil {
			return v, err
		}
		elements = append(elements, v.String())
	}
	return graph.ParseValue("[" + strings.Join(elements, ",") + "]")
}

var (
	// decimal captures the sign, the whole part without leading zeros, the fraction and the exponent.
	decimal      = regexp.MustCompile(`^([+-]?)0*(\d*)(?:\.(\d*))?([eE][+-]?\d+)?$`)
	decimalComma = regexp.MustCompile(`^[+-]?\d+,\d+([eE][+-]?\d+)?$`)
	grouped      = regexp.MustCompile(`^[+-]?[1-9]\d{0,2}[,.]\d{3}$`)
)

func (c *column) scalar(cell string) (graph.Value, error) {
	text := nameIn(cell)
	switch c.kind {
	case kindString:
		return graph.Text(unescapeFormulas(cell)), nil
	case kindInt:
		whole, fraction, _ := strings.Cut(text, ".")
		if fraction == "0" || fraction == "00" { // a column with gaps is often saved like this
			text = whole
		}
		n, err := strconv.ParseInt(text, 10, 64)
		if err != nil {
			return graph.Value{}, errors.New("is not a whole number of 64 bits, in plain digits")
		}
		return graph.Int(n), nil
	case kindFloat:
		return c.float(text)
	case kindBoolean:
		switch strings.ToLower(text) {
		case "true", "1":
			return graph.Bool(true), nil
		case "false", "0":
			return graph.Bool(false), nil
		}
		return graph.Value{}, errors.New("is neither true nor false")
	default:
		v, err := graph.ParseValue(cell)
		if err != nil {
			err = fmt.Errorf("is refused: %w", err)
		}
		return v, err
	}
}

// float parses a number, and keeps all of its digits. It takes a decimal comma where that cannot be a separator of
// thousands.
func (c *column) float(text string) (graph.Value, error) {
	if grouped.MatchString(text) {
		c.maybeGrouped = true
	} else if decimalComma.MatchString(text) {
		c.decimalComma = true
		text = strings.Replace(text, ",", ".", 1)
	}
	if c.maybeGrouped && c.decimalComma {
		return graph.Value{}, errors.New("is ambiguous: the column has decimal commas, " +
			"and a number like 1.234 or 1,234; write all with a decimal point")
	}
	match := decimal.FindStringSubmatch(text)
	if match == nil {
		return graph.Value{}, errNotANumber
	}
	sign, whole := match[1], match[2]
	fraction, exponent := match[3], match[4]
	if !strings.ContainsAny(strings.TrimSuffix(text, exponent), "0123456789") {
		return graph.Value{}, errNotANumber
	}
	number := strings.TrimPrefix(sign, "+") + cmp.Or(whole, "0")
	if fraction != "" {
		number += "." + fraction
	}
	return graph.ParseValue(number + exponent)
}

var errNotANumber = errors.New("is not a number, or is ambiguous; " +
	"write it with a decimal point, and no separator of thousands")
