package graph

import (
	"fmt"
	"math"
	"strconv"
	"unicode/utf8"

	"github.com/pilha-go/pilha/internal/jsontext"
)

// A Value is the value of a property: any JSON. Numbers keep all their digits. The zero value
// is null, which is what a property that is not set holds.
type Value struct {
	text string // canonical; empty for null
	bad  bool   // it was made of something that JSON cannot hold
}

// ParseValue reads JSON.
func ParseValue(text string) (Value, error) {
	canonical, err := jsontext.Canonical(text)
	if err != nil {
		return Value{}, fmt.Errorf("%w: %.40q is not a JSON value: %w", ErrSyntax, text, err)
	}
	return valueOf(canonical), nil
}

func valueOf(canonical string) Value {
	if canonical == "null" {
		return Value{}
	}
	return Value{text: canonical}
}

// Text returns a string. One that is not UTF-8 is refused where it is used.
func Text(s string) Value {
	return Value{text: string(jsontext.AppendString(nil, s)), bad: !utf8.ValidString(s)}
}

// Int returns a number.
func Int(n int64) Value { return Value{text: strconv.FormatInt(n, 10)} }

// Float returns a number. One that is not finite is refused where it is used.
func Float(f float64) Value {
	return Value{text: strconv.FormatFloat(f, 'g', -1, 64), bad: math.IsNaN(f) || math.IsInf(f, 0)}
}

// Bool returns true or false.
func Bool(b bool) Value { return Value{text: strconv.FormatBool(b)} }

// String returns the value as JSON.
func (v Value) String() string {
	if v.text == "" {
		return "null"
	}
	return v.text
}

// Text returns the string, if the value is one.
func (v Value) Text() (string, bool) {
	if v.text == "" || v.text[0] != '"' {
		return "", false
	}
	return jsontext.Unquote(v.text), true
}

// Int returns the number, if it is written as a whole one that fits.
func (v Value) Int() (int64, bool) {
	if n, err := strconv.ParseInt(v.text, 10, 64); err == nil {
		return n, true
	}
	return 0, false
}

// Float returns the nearest float, if the value is a number that has one.
func (v Value) Float() (float64, bool) {
	if f, err := strconv.ParseFloat(v.text, 64); err == nil {
		return f, true
	}
	return 0, false
}

// Bool returns the value, if it is true or false.
func (v Value) Bool() (value, ok bool) {
	return v.text == "true", v.text == "true" || v.text == "false"
}

// MarshalJSON implements [encoding/json.Marshaler].
func (v Value) MarshalJSON() ([]byte, error) { return []byte(v.String()), v.check() }

// UnmarshalJSON implements [encoding/json.Unmarshaler].
func (v *Value) UnmarshalJSON(data []byte) (err error) {
	*v, err = ParseValue(string(data))
	return err
}

func (v Value) check() error {
	if v.bad {
		return fmt.Errorf("%w: a value must be UTF-8 or a finite number, and %.40s is not", ErrSyntax, v.text)
	}
	if len(v.text) > MaxItem {
		return fmt.Errorf("%w: a value has at most %d bytes, not %d", ErrLimit, MaxItem, len(v.text))
	}
	return nil
}

// Props are an item's properties.
type Props map[string]Value

// ParseProps reads a JSON object.
func ParseProps(text string) (Props, error) {
	v, err := ParseValue(text)
	if err != nil {
		return nil, err
	}
	if v.text == "" || v.text[0] != '{' {
		return nil, fmt.Errorf(`%w: properties are a JSON object, such as {"name": "Ana"}, and %.40q is not`,
			ErrSyntax, text)
	}
	props := Props{}
	for name, value := range jsontext.Members(v.text) {
		props[name] = valueOf(value)
	}
	return props, nil
}
