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
	rest := r.buf[r.start:r.end]
	if r.dropBytes+r.dropWords > 0 {
		return true
	}
	if r.skipping != nil || len(rest) < 2 {
		return false
	}
	return rest[0] == '*' && (isDigit(rest[1]) || rest[1] == '-')
}

func isDigit(b byte) bool { return '0' <= b && b <= '9' }

// atInlinePing reports whether all the input so far is the bare PING with which
// redis-benchmark begins. It alone does not say that it wants RESP.
func (r *lineReader) atInlinePing() bool {
	rest, ping := r.buf[r.start:r.end], []byte("PING\r\n")
	return r.start == 0 && len(rest) > 0 && bytes.Count(rest, ping)*len(ping) == len(rest)
}

// nextArray appends the words of a RESP command, if it is complete in the buffer. They are
// good until the next fill. One that is too large is an error as soon as that shows, and the
// rest of it is dropped as it comes. Nothing can be read after errNotRESP, since the start of
// the next command is not known.
func (r *lineReader) nextArray(words []Word) (_ []Word, ok bool, err error) {
	if why := r.dropped; why != nil {
		r.dropped = nil
		return words, true, why
	}
	if r.dropBytes+r.dropWords > 0 {
		ok, err = r.drop()
		return words, ok, err
	}
	p := arrayParser{rest: r.buf[r.start:r.end]}
	count := p.number('*')
	if count > MaxWords && p.going() {
		r.start, r.scanned, r.dropWords = r.end-len(p.rest), 0, count
		return words, true, errManyWords
	}
	for ; count > 0 && p.going(); count-- {
		parsed := r.end - r.start - len(p.rest)
		size := p.number('$')
		if !p.going() {
			r.partial = partialArray{parsed: parsed, words: count}
			break
		}
		needed := int64(r.end-r.start-len(p.rest)) + size + 2
		if needed+(count-1)*minBulk > int64(r.maxCommand) {
			r.start, r.scanned, r.dropBytes, r.dropWords = r.end-len(p.rest), 0, size+2, count-1
			return words[:0], true, fmt.Errorf("limit: a command has at most %d bytes", r.maxCommand)
		}
		data := p.rest
		if p.endOfLine(int(size)); p.going() {
			words = append(words, data[:size:size])
		} else {
			r.partial = partialArray{parsed: parsed, words: count, leastSize: int(needed), sizeKnown: count == 1}
		}
	}
	switch {
	case p.short && r.end-r.start > r.maxCommand: // within a length, and the buffer is full
		return words[:0], false, errNotRESP
	case !p.going():
		return words[:0], false, p.err
	}
	r.start, r.scanned = r.end-len(p.rest), 0
	return words, true, nil
}

// A partialArray is what is known of a RESP command that has not arrived whole.
type partialArray struct {
	parsed    int   // the bytes before its first incomplete word
	words     int64 // from that one on
	leastSize int
	sizeKnown bool // it is leastSize
}

// dropPartial gives up the command at which nextArray has stopped. The next call returns why.
func (r *lineReader) dropPartial(why error) {
	r.start += r.partial.parsed
	r.scanned, r.dropWords = 0, r.partial.words
	r.dropped = why
	_, _ = r.drop() // what it reads has been found well-formed
}

// minBulk is the length of an empty word.
const minBulk = int64(len("$0\r\n\r\n"))

// drop reports whether it has reached the end of the command.
func (r *lineReader) drop() (bool, error) {
	for {
		n := min(r.dropBytes, int64(r.end-r.start))
		if r.start, r.dropBytes = r.start+int(n), r.dropBytes-n; r.dropBytes > 0 || r.dropWords == 0 {
			return r.dropBytes == 0, nil
		}
		p := arrayParser{rest: r.buf[r.start:r.end]}
		size := p.number('$')
		if !p.going() {
			return false, p.err
		}
		r.start, r.dropBytes, r.dropWords = r.end-len(p.rest), size+2, r.dropWords-1
	}
}

type arrayParser struct {
	rest  []byte
	short bool
	err   error
}

func (p *arrayParser) going() bool { return !p.short && p.err == nil }

// number reads a prefix, a decimal number and CRLF.
func (p *arrayParser) number(prefix byte) (n int64) {
	const maxDigits = 10
	for i, b := range p.rest {
		switch {
		case i == 0 && b == prefix:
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
	p.short = true
	return 0
}

// endOfLine skips n bytes, and the CRLF that must follow.
func (p *arrayParser) endOfLine(n int) {
	switch {
	case len(p.rest) < n+2:
		p.short = true
	case p.rest[n] != '\r' || p.rest[n+1] != '\n':
		p.err = errNotRESP
	default:
		p.rest = p.rest[n+2:]
	}
}
