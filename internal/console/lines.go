package console

import (
	"bytes"
	"errors"
	"io"

	"golang.org/x/text/encoding/unicode"
)

const (
	// MaxLine bounds a line, without its ending.
	MaxLine = 1 << 20
	// A connection's buffer starts small and grows with its traffic up to
	// batchBuffer, and beyond that only while a long line needs it.
	firstBuffer = 4 << 10
	batchBuffer = 64 << 10
	// tlsRecord is the most that one read yields over TLS.
	tlsRecord = 16 << 10
)

// A lineReader splits input at LF or CR. CRLF thus yields an empty line, which
// nobody answers.
type lineReader struct {
	in         io.Reader
	sniffed    bool
	buf        []byte
	start, end int
	scanned    int  // buf[start:start+scanned] has no line ending
	skipping   bool // the current line is too long, and is being dropped
	eof        bool
	backlog    bool // the last read has probably left input waiting

	maxCommand int
	wanted     int // how long the RESP command in the buffer is at least
	// What is left to drop of one that is too large: bytes, and then words.
	dropBytes, dropWords int64
}

// next returns the next line that is complete in the buffer. It is good until
// the next fill. A line over MaxLine comes back empty, with tooLong set.
func (r *lineReader) next() (line []byte, tooLong, ok bool) {
	rest := r.buf[r.start:r.end]
	i := r.scanned
	for i < len(rest) && rest[i] != '\n' && rest[i] != '\r' {
		i++
	}
	tooLong = r.skipping || i > MaxLine
	if i == len(rest) && (!r.eof || i == 0 && !tooLong) {
		if r.scanned = i; tooLong {
			r.start, r.scanned, r.skipping = r.end, 0, true
		}
		return nil, false, false
	}
	r.start, r.scanned, r.skipping = min(r.start+i+1, r.end), 0, false
	if tooLong {
		return nil, true, true
	}
	return rest[:i], false, true
}

// fill waits for more input. It returns io.EOF once next has had all of it.
// After any other error the last line may be cut short, and next withholds it.
func (r *lineReader) fill() error {
	if r.eof {
		return io.EOF
	}
	if !r.sniffed {
		r.sniffed, r.in = true, decode(r.in)
	}
	rest, size := r.buf[r.start:r.end], len(r.buf)
	switch {
	case len(rest) == size:
		size = min(max(2*size, firstBuffer), max(r.maxCommand, MaxLine)+1)
		if r.wanted > len(rest) {
			size = min(size, r.wanted+batchBuffer)
		}
	case size < batchBuffer && r.end == size:
		size *= 2
	case size > batchBuffer && len(rest) < batchBuffer:
		size = batchBuffer
	}
	if size != len(r.buf) {
		r.buf = make([]byte, size)
	}
	r.start, r.end = 0, copy(r.buf, rest)
	n, err := r.in.Read(r.buf[r.end:])
	r.end += n
	r.backlog = r.end == len(r.buf) || n >= tlsRecord
	if r.eof = errors.Is(err, io.EOF); r.eof {
		return nil
	}
	return err
}

// decode returns in as UTF-8. UTF-16 shows in its byte-order mark or, since a
// script starts with an ASCII character, in one zero among its first two bytes.
func decode(in io.Reader) io.Reader {
	head := make([]byte, firstBuffer) // all that has come, so that the first fill has it together
	n, err := io.ReadAtLeast(in, head, 2)
	head = head[:n]
	switch {
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return bytes.NewReader(head)
	case err != nil:
		return failing{err}
	}
	in = io.MultiReader(bytes.NewReader(head), in)
	ascii := func(b byte) bool { return b >= '\t' && b <= '~' }
	switch {
	case string(head[:2]) == "\xff\xfe", ascii(head[0]) && head[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder().Reader(in)
	case string(head[:2]) == "\xfe\xff", head[0] == 0 && ascii(head[1]):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder().Reader(in)
	}
	return in
}

type failing struct{ err error }

func (f failing) Read([]byte) (int, error) { return 0, f.err }
