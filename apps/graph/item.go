package graph

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/pilha-go/pilha/internal/jsontext"
)

// Limits on an item.
const (
	// MaxName bounds the bytes of an id, a label, a type or a property's name.
	MaxName = 1024
	// MaxLabels bounds the labels of a node.
	MaxLabels = 16
	// MaxProps bounds the properties of an item.
	MaxProps = 1024
	// MaxItem bounds the bytes of all an item's names and values together.
	MaxItem = 256 << 10
)

// An Item is a node or, if it has a Type, an edge. The two share one space of ids.
//
// A name is UTF-8 with no control character, and no blank at either end. A label has no
// semicolon.
type Item struct {
	ID     string   `json:"id"`
	Labels []string `json:"labels"` // of a node; they come back sorted
	Type   string   `json:"type"`
	From   string   `json:"from"`
	To     string   `json:"to"`
	Props  Props    `json:"props"`
}

// IsEdge reports whether the item is an edge.
func (it *Item) IsEdge() bool { return it.Type != "" || it.From != "" || it.To != "" }

// MarshalJSON implements [encoding/json.Marshaler], as graphserver answers GET.
func (it Item) MarshalJSON() ([]byte, error) {
	buf := jsontext.AppendString([]byte(`{"id":`), it.ID)
	if it.IsEdge() {
		buf = jsontext.AppendString(append(buf, `,"type":`...), it.Type)
		buf = jsontext.AppendString(append(buf, `,"from":`...), it.From)
		buf = jsontext.AppendString(append(buf, `,"to":`...), it.To)
	} else {
		buf = jsontext.AppendStrings(append(buf, `,"labels":`...), it.Labels)
	}
	buf = it.Props.appendJSON(append(buf, `,"props":`...))
	return append(buf, '}'), nil
}

// names returns the names of the properties that are not null, sorted.
func (p Props) names() []string {
	if len(p) == 0 {
		return nil
	}
	names := slices.AppendSeq(make([]string, 0, len(p)), maps.Keys(p))
	slices.Sort(names)
	return slices.DeleteFunc(names, func(name string) bool { return p[name].text == "" })
}

func (p Props) appendJSON(buf []byte) []byte {
	buf = append(buf, '{')
	for i, name := range p.names() {
		if i > 0 {
			buf = append(buf, ',')
		}
		buf = jsontext.AppendString(buf, name)
		buf = append(buf, ':')
		buf = append(buf, p[name].text...)
	}
	return append(buf, '}')
}

// Check returns why the item can never be stored, whatever the graph holds, or nil.
func (it *Item) Check() error {
	size := len(it.ID) + len(it.Type) + len(it.From) + len(it.To)
	for _, label := range it.Labels {
		size += len(label)
	}
	for name, value := range it.Props {
		if err := cmp.Or(checkName("a property's name", name), value.check()); err != nil {
			return err
		}
		size += len(name) + len(value.text)
	}
	if err := it.checkNames(); err != nil {
		return err
	}
	if it.IsEdge() && len(it.Labels) > 0 {
		return fmt.Errorf("%w: an edge has a type, and no labels", ErrSyntax)
	}
	if len(it.Labels) > MaxLabels || len(it.Props) > MaxProps || size > MaxItem {
		return fmt.Errorf("%w: an item has at most %d labels, %d properties and %d bytes",
			ErrLimit, MaxLabels, MaxProps, MaxItem)
	}
	return nil
}

// checkNames returns the first fault in the item's id, type, ends and labels.
func (it *Item) checkNames() error {
	err := checkName("an id", it.ID)
	if it.IsEdge() {
		err = cmp.Or(err, checkName("a type", it.Type), checkName("an id", it.From), checkName("an id", it.To))
	}
	for _, label := range it.Labels {
		err = cmp.Or(err, checkLabel(label))
	}
	return err
}

func checkLabel(label string) error {
	if strings.Contains(label, ";") {
		return fmt.Errorf("%w: a label cannot hold a semicolon, as %.40q does", ErrSyntax, label)
	}
	return checkName("a label", label)
}

func checkName(what, name string) error {
	switch {
	case name == "":
		return fmt.Errorf("%w: %s cannot be empty", ErrSyntax, what)
	case len(name) > MaxName:
		return fmt.Errorf("%w: %s has at most %d bytes, and %.40q has %d", ErrLimit, what, MaxName, name, len(name))
	case !isVisibleASCII(name) && !isCleanText(name): // the first test is only a fast path
		return fmt.Errorf("%w: %s must be UTF-8 with no control character and no blank at either end, and %.40q is not",
			ErrSyntax, what, name)
	}
	return nil
}

// isVisibleASCII reports whether s has only printable ASCII characters, and no space.
func isVisibleASCII(s string) bool {
	for i := range len(s) {
		if s[i] <= ' ' || s[i] > '~' {
			return false
		}
	}
	return true
}

func isCleanText(s string) bool {
	return utf8.ValidString(s) && !strings.ContainsFunc(s, unicode.IsControl) && strings.TrimSpace(s) == s
}
