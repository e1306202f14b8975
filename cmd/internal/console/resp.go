package console

import (
	"bytes"
	"errors"
	"fmt"
)

var errNotRESP = errors.New("syntax: this is not a RESP array of bulk strings")

// atArray reports whether the input goes on with a RESP command. Until its second
// byte is there, it is a line that is not complete.
func (r *lineReader) atArray() bool {
	rest := r.unread()
	if r.isDropping() {
		return true
	}
	if r.skipping != nil || len(rest) < 2 {
		return false
	}
	return rest[0] == '*' && (isDigit(rest[1]) || rest[1] == '-')
}

func isDigit(b byte) bool { return '0' <= b && b <= '9' }

// atInlinePing reports whether all the input so far is the bare PING with which
// redis-benchmark begins. It is the only client that wants RESP without having sent any.
func (r *lineReader) atInlinePing() bool {
	rest := r.unread()
	ping := []byte("PING\r\n")
	return r.start == 0 && len(rest) > 0 && bytes.Count(rest, ping)*len(ping) == len(rest)
}

// nextArray appends the words of a RESP command, if it is complete in the buffer. They are
// valid until the next fill. A command that is too large is an error as soon as that shows, and the
// rest of it is dropped as it comes. Nothing can be read after errNotRESP, since the start of
// the next command is not known.
func (r *lineReader) nextArray(words []Word) (_ []Word, complete bool, err error) {
	if why := r.dropped; why != nil {
		r.dropped = nil
		return words, true, why
	}
	if r.isDropping() {
		complete, err = r.drop()
		return words, complete, err
	}
	p := arrayParser{rest: r.unread()}
	count := p.number('*')
	if count > MaxWords && p.ok() {
		r.startDropping(&p, 0, count)
		return words, true, errManyWords
	}
	for ; count > 0 && p.ok(); count-- {
		wordStart := r.parsedBy(&p)
		size := p.number('$')
		if !p.ok() {
			r.partial = partialArray{parsed: wordStart, words: count}
			break
		}
		wordEnd := int64(r.parsedBy(&p)) + size + crlfSize
		leastTotal := wordEnd + (count-1)*minBulk
		if leastTotal > int64(r.maxCommand) {
			r.startDropping(&p, size+crlfSize, count-1)
			return words[:0], true, fmt.Errorf("limit: a command has at most %d bytes", r.maxCommand)
		}
		data := p.rest
		p.endOfLine(int(size))
		if !p.ok() {
			r.partial = partialArray{parsed: wordStart, words: count, leastSize: int(wordEnd), sizeKnown: count == 1}
			break
		}
		words = append(words, data[:size:size])
	}
	if p.incomplete && r.end-r.start > r.maxCommand { // the buffer is full, and ends inside a length
		return words[:0], false, errNotRESP
	}
	if !p.ok() {
		return words[:0], false, p.err
	}
	r.advanceTo(r.end - len(p.rest))
	return words, true, nil
}

// parsedBy returns how many of the unread bytes p has parsed.
func (r *lineReader) parsedBy(p *arrayParser) int { return r.end - r.start - len(p.rest) }

// A partialArray is what is known of a RESP command that has not arrived whole.
type partialArray struct {
	parsed    int   // the bytes before its first incomplete word
	words     int64 // how many words are left, that one included
	leastSize int   // the command has at least so many bytes
	sizeKnown bool  // it has exactly leastSize
}

// dropPartial gives up the command at which nextArray has stopped. The next call returns why.
func (r *lineReader) dropPartial(why error) {
	r.advanceTo(r.start + r.partial.parsed)
	r.dropWords = r.partial.words
	r.dropped = why
	_, _ = r.drop() // what it reads has been found well-formed
}

const (
	crlfSize = 2
	// minBulk is the length of an empty word.
	minBulk = int64(len("$0\r\n\r\n"))
)

// startDropping discards what p has parsed, and arranges to drop so many further bytes and then words.
func (r *lineReader) startDropping(p *arrayParser, bytes, words int64) {
	r.advanceTo(r.end - len(p.rest))
	r.dropBytes = bytes
	r.dropWords = words
}

func (r *lineReader) isDropping() bool { return r.dropBytes+r.dropWords > 0 }

// drop discards what the buffer holds of a refused command, and reports whether that was all of it.
func (r *lineReader) drop() (done bool, _ error) {
	for {
		n := min(r.dropBytes, int64(r.end-r.start))
		r.start += int(n)
		r.dropBytes -= n
		if r.dropBytes > 0 {
			return false, nil
		}
		if r.dropWords == 0 {
			return true, nil
		}
		p := arrayParser{rest: r.unread()}
		size := p.number('$')
		if !p.ok() {
			return false, p.err
		}
		r.startDropping(&p, size+crlfSize, r.dropWords-1)
	}
}

// An arrayParser reads the parts of a RESP array. It stops where the input ends or is malformed.
type arrayParser struct {
	rest       []byte
	incomplete bool // the input ends too soon
	err        error
}

func (p *arrayParser) ok() bool { return !p.incomplete && p.err == nil }

// number reads a prefix, a decimal number and CRLF.
func (p *arrayParser) number(prefix byte) (n int64) {
	const maxDigits = 10
	for i, b := range p.rest {
		switch {
		case i == 0 && b == prefix:
			continue
		case i > 0 && i <= maxDigits && isDigit(b):
			n = 10*n + int64(b-'0')
		case i > 1:
			p.endOfLine(i)
			return n
		default:
			p.err = errNotRESP
			return 0
		}
	}
	p.incomplete = true
	return 0
}

// endOfLine skips n bytes, and the CRLF that must follow.
func (p *arrayParser) endOfLine(n int) {
	switch {
	case len(p.rest) < n+crlfSize:
		p.incomplete = true
	case p.rest[n] != '\r' || p.rest[n+1] != '\n':
		p.err = errNotRESP
	default:
		p.rest = p.rest[n+crlfSize:]
	}
}
