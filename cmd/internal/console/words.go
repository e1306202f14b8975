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
	// Quotes makes a word in double quotes stand for the text between them, with the escapes of Go.
	// It applies to lines, and not to RESP.
	Quotes bool
}

// words appends the words of a line.
func (d Dialect) words(words []Word, line []byte) ([]Word, error) {
	words = split(words, line)
	if len(words) > MaxWords {
		return words, errManyWords
	}
	for i, w := range words {
		if d.Quotes && w[0] == '"' && !words[0].Is("AUTH") {
			text, err := strconv.Unquote(string(w))
			if err != nil || !utf8.Valid(w) {
				return words, fmt.Errorf(`syntax: %s begins with a quote, so it must end with one, `+
					`and have only escapes such as \", \\, \n and \xff within`, w.Quoted())
			}
			words[i] = Word(text)
		}
	}
	return words, nil
}

// A Word is part of a line. It is valid only until the handler returns.
type Word []byte

// split appends the words of line, up to a comment. A word that begins as a JSON string,
// array or object keeps the blanks inside that.
func split(words []Word, line []byte) []Word {
	start := -1 // of the current word, or -1 between words
	for i := 0; i < len(line) && len(words) <= MaxWords; {
		r, size := rune(line[i]), 1
		if r >= utf8.RuneSelf {
			r, size = utf8.DecodeRune(line[i:])
		}
		mayBeBlank := r <= ' ' || r > '~' // this spares most bytes the call
		blank := mayBeBlank && isBlank(r)
		switch {
		case blank && start >= 0:
			words = append(words, line[start:i])
			start = -1
		case !blank && start < 0 && r == '#':
			return words
		case !blank && start < 0:
			start = i
			if r == '"' || r == '[' || r == '{' {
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

// jsonSize returns the length of the JSON string, array or object that text begins with. If that is never
// closed, it returns the length of text without its trailing blanks.
func jsonSize(text []byte) int {
	depth, quoted := 0, false
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '"':
			quoted = !quoted
		case quoted && c == '\\':
			i++
		case quoted: // brackets inside a string do not count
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

// isBlank reports whether r separates words. That includes characters which editors leave unseen.
func isBlank(r rune) bool {
	const (
		byteOrderMark  = '\ufeff' // it is in the middle once files are joined
		zeroWidthSpace = '\u200b'
		dosEndOfFile   = 0x1a
	)
	switch r {
	case byteOrderMark, zeroWidthSpace, dosEndOfFile:
		return true
	}
	return unicode.IsSpace(r)
}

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
