package console

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"

	"golang.org/x/text/encoding/unicode"

	"github.com/pilha-go/pilha/cmd/internal/budget"
)

const (
	// MaxLine bounds a line, without its ending.
	MaxLine = 1 << 20
	// A connection's buffer starts small and grows with its traffic up to
	// batchBuffer, and beyond that only while a long command needs it.
	firstBuffer = 4 << 10
	batchBuffer = 64 << 10
	// inputCost is what a byte of that counts in the budget, since an application copies its commands.
	inputCost = 2
	// tlsRecord is the most that one read yields over TLS.
	tlsRecord = 16 << 10
)

var errLongLine = fmt.Errorf("limit: the line is longer than %d bytes, and was skipped", MaxLine)

// A lineReader splits input at LF or CR. CRLF thus yields an empty line, which
// nobody answers.
type lineReader struct {
	in         io.Reader
	sniffed    bool
	transcoded bool // from UTF-16
	room       budget.Claim
	buf        []byte
	start, end int
	scanned    int   // buf[start:start+scanned] has no line ending
	skipping   error // why the current line is being dropped, or nil
	eof        bool
	backlog    bool // the last read has probably left input waiting

	maxCommand int
	partial    partialArray
	// What is left to drop of a RESP command: bytes, and then words.
	dropBytes, dropWords int64
	dropped              error // why, if the client has yet to be told
}

// next returns the next line that is complete in the buffer. It is good until
// the next fill. A line that has been skipped comes back empty, with the reason.
func (r *lineReader) next() (line []byte, skipped error, complete bool) { //nolint:revive // The error is the line's, and not the call's.
	rest := r.buf[r.start:r.end]
	i := r.scanned
	for i < len(rest) && rest[i] != '\n' && rest[i] != '\r' {
		i++
	}
	if i > MaxLine {
		r.skipping = errLongLine
	}
	skipped = r.skipping
	isLast := r.eof && (i > 0 || skipped != nil)
	if i == len(rest) && !isLast {
		r.scanned = i
		if skipped != nil {
			r.start, r.scanned = r.end, 0
		}
		return nil, nil, false
	}
	r.start = min(r.start+i+1, r.end)
	r.scanned, r.skipping = 0, nil
	if skipped != nil {
		return nil, skipped, true
	}
	return rest[:i], nil, true
}

// fill waits for more input. It returns io.EOF once next has had all of it.
// After any other error the last line may be cut short, and next withholds it.
func (r *lineReader) fill(ctx context.Context) error {
	if r.eof {
		return io.EOF
	}
	if !r.sniffed {
		r.sniffed = true
		r.in, r.transcoded = decode(r.in)
	}
	if err := r.makeRoom(ctx); err != nil {
		return err
	}
	n, err := r.in.Read(r.buf[r.end:])
	r.end += n
	r.backlog = r.end == len(r.buf) || n >= tlsRecord
	if r.eof = errors.Is(err, io.EOF); r.eof {
		return nil
	}
	return err
}

// makeRoom moves what is unread to the start of a buffer that has room for more.
func (r *lineReader) makeRoom(ctx context.Context) error {
	size, unread := len(r.buf), r.end-r.start
	switch wasFilled := r.end == size; {
	case size > batchBuffer && unread < batchBuffer && r.start > 0:
		size = batchBuffer
		if unread < firstBuffer && !r.room.Roomy() {
			size = firstBuffer
		}
		r.room.Set(inputCost * size)
	case size == 0:
		size = firstBuffer
		r.room.Set(inputCost * size)
	case size < batchBuffer && wasFilled && r.room.Want(inputCost*2*size):
		size *= 2
	case unread == size:
		size = r.sizeForCommand()
		if err := r.room.Need(ctx, inputCost*size); err != nil {
			return err
		}
	}
	r.resize(size)
	return nil
}

// sizeForCommand returns a size for the whole of a command that has outgrown the buffer. A client that
// asked for it by degrees would hold memory while it waits for more.
func (r *lineReader) sizeForCommand() int {
	if !r.atArray() {
		return MaxLine + 1
	}
	size := r.partial.leastSize + min(r.partial.leastSize, batchBuffer/2)
	if !r.partial.sizeKnown {
		size = max(size, 2*len(r.buf), MaxLine)
	}
	return min(size, r.maxCommand+1)
}

func (r *lineReader) resize(size int) {
	unread := r.buf[r.start:r.end]
	if size != len(r.buf) {
		r.buf = make([]byte, size)
	}
	r.start, r.end = 0, copy(r.buf, unread)
}

// canShrink reports whether shrink would lose nothing.
func (r *lineReader) canShrink() bool { return r.end-r.start < firstBuffer && !r.transcoded }

// shrink goes back to the smallest buffer, and drops a command that does not fit there.
func (r *lineReader) shrink() {
	switch {
	case r.canShrink():
	case r.atArray():
		r.dropPartial(ErrStalled)
	default:
		r.start, r.scanned = r.end, 0
		r.skipping = ErrStalled
	}
	r.resize(firstBuffer)
	r.room.Set(inputCost * firstBuffer)
}

// decode returns in as UTF-8, and whether it was UTF-16. That shows in its byte-order mark or, since a
// script starts with an ASCII character, in one zero among its first two bytes.
func decode(in io.Reader) (_ io.Reader, transcoded bool) {
	head := make([]byte, firstBuffer) // all that has come, so that the first fill has it together
	n, err := io.ReadAtLeast(in, head, 2)
	head = head[:n]
	switch {
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return bytes.NewReader(head), false
	case err != nil:
		return failing{err}, false
	}
	in = io.MultiReader(bytes.NewReader(head), in)
	ascii := func(b byte) bool { return b >= '\t' && b <= '~' }
	switch {
	case string(head[:2]) == "\xff\xfe", ascii(head[0]) && head[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder().Reader(in), true
	case string(head[:2]) == "\xfe\xff", head[0] == 0 && ascii(head[1]):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder().Reader(in), true
	}
	return in, false
}

type failing struct{ err error }

func (f failing) Read([]byte) (int, error) { return 0, f.err }
