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
// and quotes at its start.
func isFormula(text string) bool {
	if text == "" || text[0] >= 'A' && text[0] <= 'z' {
		return false
	}
	text = strings.TrimLeft(text, `'"`)
	for _, r := range text {
		if r == '\t' || r == '\r' || !unicode.IsSpace(r) {
			return strings.ContainsRune("=+-@\t\r＝＋－＠", r)
		}
	}
	return false
}

// guard puts an apostrophe before such text, and unguard takes it away again. Both also
// look after each semicolon and newline: where lists are separated by semicolons, a
// spreadsheet begins a cell there in spite of any quotes.
func guard(text string) string {
	return eachPiece(text, func(piece string) string {
		if isFormula(piece) {
			return "'" + piece
		}
		return piece
	})
}

func unguard(text string) string {
	if !strings.Contains(text, "'") {
		return text
	}
	return eachPiece(text, func(piece string) string {
		if strings.HasPrefix(piece, "'") && isFormula(piece) {
			return piece[1:]
		}
		return piece
	})
}

func eachPiece(text string, change func(string) string) string {
	var changed strings.Builder
	for i := strings.IndexAny(text, ";\n"); i >= 0; i = strings.IndexAny(text, ";\n") {
		changed.WriteString(change(text[:i]))
		changed.WriteByte(text[i])
		text = text[i+1:]
	}
	return changed.String() + change(text)
}

func nameIn(cell string) string { return unguard(strings.TrimSpace(cell)) }

func (f *file) fill(it *graph.Item, cells []string) error {
	if len(cells) < f.named || len(cells) > len(f.columns) {
		return fmt.Errorf("the row's cells number %d, and the header's %d; a cell with %q in it is put in quotes", len(cells), len(f.columns), f.comma)
	}
	for i, cell := range cells {
		c := &f.columns[i]
		if strings.TrimSpace(cell) == "" || c.role == roleIgnore {
			continue
		}
		var value graph.Value
		switch c.role {
		case roleNone:
			return fmt.Errorf("cell %d, %.40q, is in a column without a name; name it, or call it :IGNORE", i+1, cell)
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
			if value, err = c.value(cell); err != nil {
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
	decimal      = regexp.MustCompile(`^([+-]?)0*(\d*)(?:\.(\d*))?([eE][+-]?\d+)?$`)
	decimalComma = regexp.MustCompile(`^[+-]?\d+,\d+([eE][+-]?\d+)?$`)
	grouped      = regexp.MustCompile(`^[+-]?[1-9]\d{0,2}[,.]\d{3}$`)
)

func (c *column) scalar(cell string) (graph.Value, error) {
	switch text := nameIn(cell); c.kind {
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
		return c.float(text)
	case kindBoolean:
		if text = strings.ToLower(text); text != "true" && text != "false" && text != "1" && text != "0" {
			return graph.Value{}, errors.New("is neither true nor false")
		}
		return graph.Bool(text == "true" || text == "1"), nil
	default:
		v, err := graph.ParseValue(cell)
		if err != nil {
			err = fmt.Errorf("is refused: %w", err)
		}
		return v, err
	}
}

// float keeps all the digits. It takes a decimal comma where that cannot be a separator of
// thousands.
func (c *column) float(text string) (graph.Value, error) {
	if grouped.MatchString(text) {
		c.maybeGrouped = true
	} else if decimalComma.MatchString(text) {
		c.decimalComma, text = true, strings.Replace(text, ",", ".", 1)
	}
	if c.maybeGrouped && c.decimalComma {
		return graph.Value{}, errors.New("is ambiguous: the column has decimal commas, and a number like 1.234 or 1,234; write all with a decimal point")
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
