package console

import (
	"bytes"
	"errors"
	"fmt"
)

// maxArgs bounds the words of a RESP command, whose bytes MaxLine bounds.
const maxArgs = 4096

var (
	errNotRESP   = errors.New("syntax: this is not a RESP array of bulk strings")
	errLargeRESP = fmt.Errorf("limit: a command has at most %d bytes in %d words", MaxLine, maxArgs)
)

// atArray reports whether the input goes on with a RESP command. Until its second
// byte is there, it is a line that is not complete.
func (r *lineReader) atArray() bool {
	rest := r.buf[r.start:r.end]
	return !r.skipping && len(rest) > 1 && rest[0] == '*' && (isDigit(rest[1]) || rest[1] == '-')
}

func isDigit(b byte) bool { return '0' <= b && b <= '9' }

// atInlinePing reports whether all the input so far is the bare PING with which
// redis-benchmark begins. It alone does not say that it wants RESP.
func (r *lineReader) atInlinePing() bool {
	rest, ping := r.buf[r.start:r.end], []byte("PING\r\n")
	return r.start == 0 && len(rest) > 0 && bytes.Count(rest, ping)*len(ping) == len(rest)
}

// nextArray appends the words of a RESP command, if it is complete in the buffer.
// They are good until the next fill. Nothing can be read after an error, since the
// start of the next command is not known.
func (r *lineReader) nextArray(words []Word) (_ []Word, ok bool, err error) {
	p := arrayParser{rest: r.buf[r.start:r.end]}
	count := p.number('*', maxArgs)
	for ; count > 0 && p.going(); count-- {
		words = append(words, p.bulk())
	}
	switch used := r.end - r.start - len(p.rest); {
	case p.err != nil:
		return words[:0], false, p.err
	case used > MaxLine, p.short && r.end-r.start > MaxLine:
		return words[:0], false, errLargeRESP
	case p.short:
		return words[:0], false, nil
	default:
		r.start, r.scanned = r.start+used, 0
		return words, true, nil
	}
}

type arrayParser struct {
	rest  []byte
	short bool
	err   error
}

func (p *arrayParser) going() bool { return !p.short && p.err == nil }

// number reads a prefix, a decimal number of at most limit, and CRLF.
func (p *arrayParser) number(prefix byte, limit int) (n int) {
	const maxDigits = 10
	for i, b := range p.rest {
		switch {
		case i == 0 && b == prefix:
		case i > 0 && i <= maxDigits && isDigit(b):
			if n = 10*n + int(b-'0'); n > limit {
				p.err = errLargeRESP
				return 0
			}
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

func (p *arrayParser) bulk() Word {
	size := p.number('$', MaxLine)
	data := p.rest
	if p.going() {
		p.endOfLine(size)
	}
	if !p.going() {
		return nil
	}
	return data[:size:size]
}
