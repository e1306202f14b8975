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
		return "", syntaxError(text)
	}
	w := walker{rest: text}
	out := w.value(make([]byte, 0, len(text)), 0)
	return string(out), w.err
}

// syntaxError says why text is not JSON.
func syntaxError(text string) error {
	err := json.Unmarshal([]byte(text), new(json.RawMessage))
	var syntax *json.SyntaxError
	if !errors.As(err, &syntax) || syntax.Offset <= 0 {
		return err
	}
	// Package json names only the first byte of a character that has several.
	r, size := utf8.DecodeRuneInString(text[syntax.Offset-1:])
	if size > 1 {
		return fmt.Errorf("invalid character %q", r)
	}
	return err
}

// Valid reports whether text is safe to give to Comparable and Unquote.
func Valid(text string) bool {
	if text == "" {
		return false
	}
	return isPlainString(text) || isPlainNumber(text) || json.Valid([]byte(text))
}

// isPlainString reports whether text is in quotes, with no other quote and no escape.
func isPlainString(text string) bool {
	if len(text) < 2 || text[0] != '"' || text[len(text)-1] != '"' {
		return false
	}
	return strings.IndexAny(text[1:], `"\`) == len(text)-2
}

// Comparable returns canonical text with equal numbers written alike.
func Comparable(canonical string) string {
	if canonical == "" || canonical[0] == '"' || isPlainNumber(canonical) {
		return canonical
	}
	w := walker{rest: canonical, normalise: true}
	return string(w.value(nil, 0))
}

// isPlainNumber reports whether a number is whole, and written as Comparable would.
func isPlainNumber(number string) bool {
	return len(number) <= plainDigits && !strings.ContainsFunc(number, func(r rune) bool { return r < '0' || r > '9' })
}

// plainDigits is the most digits of a whole number that Comparable writes without an exponent.
const plainDigits = 20

// A walker reads JSON that is known to be valid.
type walker struct {
	rest      string // what has not been read
	normalise bool   // numbers are written as Comparable wants them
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
		end = strings.IndexAny(w.rest, " \t\r\n,]}")
		if end < 0 {
			end = len(w.rest)
		}
	}
	token := w.rest[:end]
	w.rest = w.rest[end:]
	return token
}

// consumeClose reads the end of an array or an object, and reports whether that came next. After
// an error it always reports true, so that every loop ends.
func (w *walker) consumeClose() bool {
	w.rest = strings.TrimLeft(w.rest, " \t\r\n,")
	if w.err == nil && w.rest[0] != ']' && w.rest[0] != '}' {
		return false
	}
	w.rest = w.rest[min(1, len(w.rest)):]
	return true
}

// value reads the next value, and appends its canonical form to out.
func (w *walker) value(out []byte, depth int) []byte {
	token := w.token()
	switch {
	case depth > maxDepth:
		w.err = fmt.Errorf("it is nested more than %d deep", maxDepth)
		return out
	case token == "{":
		return w.object(out, depth)
	case token == "[":
		return w.array(out, depth)
	case token[0] == '"':
		return AppendString(out, w.unquote(token))
	case w.normalise && token[0] <= '9': // a digit or a minus sign
		return append(out, normaliseNumber(token)...)
	default:
		return append(out, token...)
	}
}

func (w *walker) array(out []byte, depth int) []byte {
	out = append(out, '[')
	for first := true; !w.consumeClose(); first = false {
		if !first {
			out = append(out, ',')
		}
		out = w.value(out, depth+1)
	}
	return append(out, ']')
}

// skipValue reads the next value, with all that is nested in it.
func (w *walker) skipValue() {
	depth := 0
	for {
		switch w.token() {
		case "{", "[":
			depth++
		case "}", "]":
			depth--
		}
		if depth == 0 {
			return
		}
	}
}

// unquote is Unquote that also refuses half of a surrogate pair. Package json turns that into the
// replacement character, so the result then has more of those than the token spells out.
func (w *walker) unquote(token string) string {
	const replacement = string(utf8.RuneError)
	s := Unquote(token)
	found := strings.Count(s, replacement)
	if found == 0 {
		return s
	}
	spelt := strings.Count(token, replacement) + strings.Count(strings.ToLower(token), `\ufffd`)
	if found > spelt {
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
	for !w.consumeClose() {
		m := member{name: w.unquote(w.token()), start: len(values)}
		values = w.value(values, depth+1)
		m.end = len(values)
		members = append(members, m)
	}
	slices.SortFunc(members, func(a, b member) int { return strings.Compare(a.name, b.name) })
	out = append(out, '{')
	for i, m := range members {
		if i > 0 {
			out = append(out, ',')
			if m.name == members[i-1].name {
				w.err = fmt.Errorf("it has the name %.40q twice", m.name)
			}
		}
		out = AppendString(out, m.name)
		out = append(out, ':')
		out = append(out, values[m.start:m.end]...)
	}
	return append(out, '}')
}

// normaliseNumber writes a number as its significant digits, and then its zeros or its exponent.
func normaliseNumber(number string) string {
	unsigned, negative := strings.CutPrefix(strings.ToLower(number), "-")
	mantissa, power, _ := strings.Cut(unsigned, "e")
	whole, fraction, _ := strings.Cut(mantissa, ".")
	exponent, err := strconv.ParseInt(power, 10, 32)
	digits := strings.TrimLeft(whole+fraction, "0")
	significant := strings.TrimRight(digits, "0")
	trailingZeros := len(digits) - len(significant)
	exponent += int64(trailingZeros - len(fraction))
	switch {
	case significant == "":
		return "0"
	case err != nil && power != "": // the exponent is too large to compute with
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
		w := walker{rest: object[1:]}
		for !w.consumeClose() {
			name := Unquote(w.token())
			afterColon := w.rest[1:]
			w.skipValue()
			value := afterColon[:len(afterColon)-len(w.rest)]
			if !yield(name, value) {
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
