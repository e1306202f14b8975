// Package jsontext gives JSON one spelling, so that equal values are equal strings.
// Package encoding/json says what is valid. Going through its maps would be many times
// slower, and would silently drop a repeated name.
package jsontext

import (
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// maxDepth bounds the nesting of a value.
const maxDepth = 32

// Canonical returns text with no blanks, with the members of objects sorted, and with
// strings as [AppendString] writes them. Numbers stay as they are written.
func Canonical(text string) (string, error) {
	if !utf8.ValidString(text) {
		return "", errors.New("it is not UTF-8")
	}
	if !json.Valid([]byte(text)) {
		err := json.Unmarshal([]byte(text), new(json.RawMessage))
		// That takes the first byte of a character for all of it.
		if wrong := (*json.SyntaxError)(nil); errors.As(err, &wrong) && wrong.Offset > 0 {
			if r, size := utf8.DecodeRuneInString(text[wrong.Offset-1:]); size > 1 {
				return "", fmt.Errorf("invalid character %q", r)
			}
		}
		return "", err
	}
	w := walker{rest: text}
	out := w.value(make([]byte, 0, len(text)), 0)
	return string(out), w.err
}

// Valid reports whether text is safe to give to Comparable and Unquote.
func Valid(text string) bool {
	plainString := len(text) >= 2 && text[0] == '"' && strings.IndexAny(text[1:], `"\`) == len(text)-2 && text[len(text)-1] == '"'
	return plainString || text != "" && isPlain(text) || json.Valid([]byte(text))
}

// Comparable returns canonical text with equal numbers written alike.
func Comparable(canonical string) string {
	if canonical == "" || canonical[0] == '"' || isPlain(canonical) {
		return canonical
	}
	w := walker{rest: canonical, normalise: true}
	return string(w.value(nil, 0))
}

// isPlain reports whether a number is whole, and written as Comparable would.
func isPlain(number string) bool {
	return len(number) <= plainDigits && !strings.ContainsFunc(number, func(r rune) bool { return r < '0' || r > '9' })
}

const plainDigits = 20

// A walker reads JSON that is known to be valid.
type walker struct {
	rest      string
	normalise bool
	err       error
}

// token returns the next string, number, literal or bracket.
func (w *walker) token() string {
	w.rest = strings.TrimLeft(w.rest, " \t\r\n,:")
	end := 1
	switch w.rest[0] {
	case '{', '}', '[', ']':
	case '"':
		for ; w.rest[end] != '"'; end++ {
			if w.rest[end] == '\\' {
				end++
			}
		}
		end++
	default:
		if end = strings.IndexAny(w.rest, " \t\r\n,]}"); end < 0 {
			end = len(w.rest)
		}
	}
	token := w.rest[:end]
	w.rest = w.rest[end:]
	return token
}

// closes takes the end of an array or an object, if that comes next.
func (w *walker) closes() bool {
	if w.rest = strings.TrimLeft(w.rest, " \t\r\n,"); w.err == nil && w.rest[0] != ']' && w.rest[0] != '}' {
		return false
	}
	w.rest = w.rest[min(1, len(w.rest)):]
	return true
}

func (w *walker) value(out []byte, depth int) []byte {
	switch token := w.token(); {
	case depth > maxDepth:
		w.err = fmt.Errorf("it is nested more than %d deep", maxDepth)
		return out
	case token == "{":
		return w.object(out, depth)
	case token == "[":
		out = append(out, '[')
		for first := true; !w.closes(); first = false {
			if !first {
				out = append(out, ',')
			}
			out = w.value(out, depth+1)
		}
		return append(out, ']')
	case token[0] == '"':
		return AppendString(out, w.text(token))
	case w.normalise && token[0] <= '9':
		return append(out, normal(token)...)
	default:
		return append(out, token...)
	}
}

func (w *walker) text(token string) string {
	s := Unquote(token)
	const lost = string(utf8.RuneError)
	if n := strings.Count(s, lost); n > 0 && n > strings.Count(token, lost)+strings.Count(strings.ToLower(token), `\ufffd`) {
		w.err = errors.New("it has half of a surrogate pair")
	}
	return s
}

func (w *walker) object(out []byte, depth int) []byte {
	type member struct {
		name       string
		start, end int
	}
	var members []member
	var values []byte
	for !w.closes() {
		m := member{name: w.text(w.token()), start: len(values)}
		values = w.value(values, depth+1)
		m.end = len(values)
		members = append(members, m)
	}
	slices.SortFunc(members, func(a, b member) int { return strings.Compare(a.name, b.name) })
	out = append(out, '{')
	for i, m := range members {
		if i > 0 {
			if out = append(out, ','); m.name == members[i-1].name {
				w.err = fmt.Errorf("it has the name %.40q twice", m.name)
			}
		}
		out = append(append(AppendString(out, m.name), ':'), values[m.start:m.end]...)
	}
	return append(out, '}')
}

// normal writes a number as its significant digits, and then its zeros or its exponent.
func normal(number string) string {
	unsigned, negative := strings.CutPrefix(strings.ToLower(number), "-")
	mantissa, power, _ := strings.Cut(unsigned, "e")
	whole, fraction, _ := strings.Cut(mantissa, ".")
	exponent, err := strconv.ParseInt(power, 10, 32)
	digits := strings.TrimLeft(whole+fraction, "0")
	significant := strings.TrimRight(digits, "0")
	switch exponent += int64(len(digits) - len(significant) - len(fraction)); {
	case significant == "":
		return "0"
	case err != nil && power != "":
		return number
	case exponent >= 0 && exponent+int64(len(significant)) <= plainDigits:
		significant += strings.Repeat("0", int(exponent))
	default:
		significant += "e" + strconv.FormatInt(exponent, 10)
	}
	if negative {
		return "-" + significant
	}
	return significant
}

// Members returns the names and values of a canonical object.
func Members(object string) iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		for w := (walker{rest: object[1:]}); !w.closes(); {
			name := Unquote(w.token())
			from := w.rest[1:] // after the colon
			for depth := 0; ; {
				if token := w.token(); token == "{" || token == "[" {
					depth++
				} else if token == "}" || token == "]" {
					depth--
				}
				if depth == 0 {
					break
				}
			}
			if !yield(name, from[:len(from)-len(w.rest)]) {
				return
			}
		}
	}
}

// Unquote returns what a valid JSON string holds.
func Unquote(token string) string {
	if !strings.Contains(token, `\`) {
		return token[1 : len(token)-1]
	}
	var s string
	_ = json.Unmarshal([]byte(token), &s) // it is valid
	return s
}

// AppendString writes s as a JSON string, with nothing in it that ends a line or that a
// terminal would act on.
func AppendString(buf []byte, s string) []byte {
	buf = append(buf, '"')
	for _, r := range s {
		switch {
		case r == '"', r == '\\':
			buf = append(buf, '\\', byte(r))
		case r >= ' ' && r <= '~':
			buf = append(buf, byte(r))
		case r == '\n':
			buf = append(buf, `\n`...)
		case r == '\t':
			buf = append(buf, `\t`...)
		case unicode.IsControl(r), r == '\u2028', r == '\u2029':
			buf = fmt.Appendf(buf, `\u%04x`, r)
		default:
			buf = utf8.AppendRune(buf, r)
		}
	}
	return append(buf, '"')
}

// AppendStrings writes an array of strings.
func AppendStrings(buf []byte, all []string) []byte {
	buf = append(buf, '[')
	for i, s := range all {
		if i > 0 {
			buf = append(buf, ',')
		}
		buf = AppendString(buf, s)
	}
	return append(buf, ']')
}
