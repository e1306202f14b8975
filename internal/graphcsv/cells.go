package graphcsv

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"unicode"

	"github.com/pilha-go/pilha/apps/graph"
)

// isFormula reports whether a spreadsheet might run text, were it not for any apostrophes
// at its start.
func isFormula(text string) bool {
	if text == "" || text[0] >= 'A' && text[0] <= 'z' {
		return false
	}
	text = strings.TrimLeft(text, "'")
	for _, r := range text {
		if r == '\t' || r == '\r' || !unicode.IsSpace(r) {
			return strings.ContainsRune("=+-@\t\r＝＋－＠", r)
		}
	}
	return false
}

// guard puts an apostrophe before such text, and unguard takes it away again.
func guard(text string) string {
	if isFormula(text) {
		return "'" + text
	}
	return text
}

func unguard(text string) string {
	if strings.HasPrefix(text, "'") && isFormula(text) {
		return text[1:]
	}
	return text
}

func nameIn(cell string) string { return unguard(strings.TrimSpace(cell)) }

func (f *file) fill(it *graph.Item, cells []string) error {
	for i, cell := range cells {
		var c column
		if i < len(f.columns) {
			c = f.columns[i]
		}
		if strings.TrimSpace(cell) == "" || c.role == roleIgnore {
			continue
		}
		var value graph.Value
		switch c.role {
		case roleNone:
			return fmt.Errorf("cell %d, %.40q, has no column in the header; a cell with %q in it is put in quotes", i+1, cell, f.comma)
		case roleID:
			if it.ID = nameIn(cell); c.name != "" {
				value = graph.Text(it.ID)
			}
		case roleLabel:
			for label := range strings.SplitSeq(cell, ";") {
				if label = nameIn(label); label != "" {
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
			var err error
			if value, err = valueOf(&c, cell); err != nil {
				return fmt.Errorf("%.40q in the column %.60q %w", cell, c.title, err)
			}
		}
		if value == (graph.Value{}) {
			continue
		}
		if _, twice := it.Props[c.name]; twice {
			return fmt.Errorf("two columns give the property %.60q a value", c.name)
		} else if it.Props == nil {
			it.Props = graph.Props{}
		}
		it.Props[c.name] = value
	}
	switch {
	case f.edges && (it.From == "" || it.To == "" || it.Type == ""):
		return errors.New("an edge needs its :START_ID, :END_ID and :TYPE")
	case !f.edges && it.ID == "":
		return errors.New("a node needs its :ID")
	}
	return nil
}

func valueOf(c *column, cell string) (graph.Value, error) {
	if !c.array {
		return scalarOf(c.kind, cell)
	}
	var elements []string
	for element := range strings.SplitSeq(cell, ";") {
		v, err := scalarOf(c.kind, element)
		if err != nil {
			return v, err
		}
		elements = append(elements, v.String())
	}
	return graph.ParseValue("[" + strings.Join(elements, ",") + "]")
}

var (
	decimal      = regexp.MustCompile(`^([+-]?)0*(\d*)(?:\.(\d*))?([eE][+-]?\d+)?$`)
	decimalComma = regexp.MustCompile(`^[+-]?\d+,\d+([eE][+-]?\d+)?$`)
	grouped      = regexp.MustCompile(`^[+-]?[1-9]\d{0,2},\d{3}$`)
)

func scalarOf(k kind, cell string) (graph.Value, error) {
	switch text := nameIn(cell); k {
	case kindString:
		return graph.Text(unguard(cell)), nil
	case kindInt:
		if whole, zeros, ok := strings.Cut(text, "."); ok && (zeros == "0" || zeros == "00") { // as a column with gaps is often saved
			text = whole
		}
		n, err := strconv.ParseInt(text, 10, 64)
		if err != nil {
			return graph.Value{}, errors.New("is not a whole number of 64 bits, in plain digits")
		}
		return graph.Int(n), nil
	case kindFloat:
		return floatOf(text)
	case kindBoolean:
		if text = strings.ToLower(text); text != "true" && text != "false" && text != "1" && text != "0" {
			return graph.Value{}, errors.New("is neither true nor false")
		}
		return graph.Bool(text == "true" || text == "1"), nil
	default:
		v, err := graph.ParseValue(text)
		if err != nil {
			err = fmt.Errorf("is refused: %w", err)
		}
		return v, err
	}
}

// float keeps all the digits. It takes a decimal comma where that cannot be a separator of
// thousands.
func floatOf(text string) (graph.Value, error) {
	if decimalComma.MatchString(text) && !grouped.MatchString(text) {
		text = strings.Replace(text, ",", ".", 1)
	}
	m := decimal.FindStringSubmatch(text)
	if m == nil || !strings.ContainsAny(strings.TrimSuffix(text, m[4]), "0123456789") {
		return graph.Value{}, errors.New("is not a number, or is ambiguous; write it with a decimal point, and no separator of thousands")
	}
	number := strings.TrimPrefix(m[1], "+") + cmp.Or(m[2], "0")
	if m[3] != "" {
		number += "." + m[3]
	}
	return graph.ParseValue(number + m[4])
}
