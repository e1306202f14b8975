package console

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"
	"unicode"
	"unicode/utf8"
)

// MaxWords bounds the words of a command.
const MaxWords = 1 << 16

var errManyWords = fmt.Errorf("limit: a command has at most %d words", MaxWords)

// A Dialect is how one kind of server reads its commands.
type Dialect struct {
	// MaxCommand bounds a RESP command, if it may be longer than a line.
	MaxCommand int
	// Quotes has a word of a line that is in double quotes stand for what is between them,
	// with the escapes of Go.
	Quotes bool
}

// words appends those of a line.
func (d Dialect) words(words []Word, line []byte) ([]Word, error) {
	if words = split(words, line); len(words) > MaxWords {
		return words, errManyWords
	}
	for i, w := range words {
		if d.Quotes && w[0] == '"' && !words[0].Is("AUTH") {
			text, err := strconv.Unquote(string(w))
			if err != nil || !utf8.Valid(w) {
				return words, fmt.Errorf(`syntax: %s begins with a quote, so it must end with one, and have only escapes such as \", \\, \n and \xff within`, w.Quoted())
			}
			words[i] = Word(text)
		}
	}
	return words, nil
}

// A Word is part of a line. It is good only until the handler returns.
type Word []byte

// split appends the words of line, up to a comment. One that begins as a JSON string,
// array or object keeps the blanks inside that.
func split(words []Word, line []byte) []Word {
	start := -1
	for i := 0; i < len(line) && len(words) <= MaxWords; {
		r, size := rune(line[i]), 1
		if r >= utf8.RuneSelf {
			r, size = utf8.DecodeRune(line[i:])
		}
		switch blank := (r <= ' ' || r > '~') && isBlank(r); {
		case blank && start >= 0:
			words, start = append(words, line[start:i]), -1
		case !blank && start < 0 && r == '#':
			return words
		case !blank && start < 0:
			if start = i; r == '"' || r == '[' || r == '{' {
				size = jsonSize(line[i:])
			}
		}
		i += size
	}
	if start >= 0 {
		words = append(words, line[start:])
	}
	return words
}

// jsonSize returns where the quotes and brackets that text begins with are closed, or its
// end.
func jsonSize(text []byte) int {
	depth, quoted := 0, false
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '"':
			quoted = !quoted
		case quoted && c == '\\':
			i++
		case quoted:
		case c == '[' || c == '{':
			depth++
		case c == ']' || c == '}':
			depth--
		}
		if depth == 0 && !quoted {
			return i + 1
		}
	}
	return len(bytes.TrimRightFunc(text, isBlank))
}

// isBlank counts in what editors leave unseen: the byte-order mark, which is in
// the middle once files are joined, the zero-width space, and DOS's end of file.
func isBlank(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b' || r == 0x1a }

// Is reports whether the word is name, which is upper-case ASCII, in any case.
func (w Word) Is(name string) bool {
	if len(w) != len(name) {
		return false
	}
	for i, c := range w {
		if 'a' <= c && c <= 'z' {
			c -= 'a' - 'A'
		}
		if c != name[i] {
			return false
		}
	}
	return true
}

// Int reads the word as a decimal number.
func (w Word) Int() (int64, error) {
	n, err := strconv.ParseInt(string(w), 10, 64)
	switch {
	case errors.Is(err, strconv.ErrRange):
		return 0, fmt.Errorf("range: %s does not fit in a signed 64-bit integer", w.Quoted())
	case err != nil:
		return 0, fmt.Errorf("syntax: %s is not a whole decimal number", w.Quoted())
	}
	return n, nil
}

// Quoted returns the word for a message: short, and with nothing in it that a
// terminal would act on.
func (w Word) Quoted() string {
	const most = 40
	if len(w) > most {
		return strconv.Quote(string(w[:most])) + "..."
	}
	return strconv.Quote(string(w))
}
