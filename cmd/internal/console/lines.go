package console

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/pilha-go/pilha/cmd/internal/budget"
)

const (
	// MaxLine bounds a line, without its ending.
	MaxLine = 1 << 20
	// A connection's buffer starts small and grows with its traffic up to
	// batchBuffer, and beyond that only while a long command needs it.
	firstBuffer = 4 << 10
	batchBuffer = 64 << 10
	// inputCost is what a byte of that buffer counts in the budget, since an application copies its commands.
	inputCost = 2
	// tlsRecord is the most that one read yields over TLS.
	tlsRecord = 16 << 10
)

var errLongLine = fmt.Errorf("limit: the line is longer than %d bytes, and was skipped", MaxLine)

// A lineReader buffers input, and splits it at LF or CR. CRLF thus yields an empty line, which nobody
// answers. The methods in resp.go read RESP arrays from the same buffer.
type lineReader struct {
	in            io.Reader
	knowsEncoding bool
	transcoded    bool // from UTF-16
	eof           bool
	backlog       bool // the last read has probably left input waiting

	room       budget.Claim // for buf
	buf        []byte
	start, end int   // buf[start:end] is unread
	scanned    int   // buf[start:start+scanned] has no line ending
	skipping   error // why the current line is being dropped, or nil

	maxCommand int // bounds a RESP command
	partial    partialArray
	// These are what is left to drop of a RESP command: first bytes, and then whole words.
	dropBytes, dropWords int64
	dropped              error // why it is dropped, if the client has yet to be told
}

func (r *lineReader) unread() []byte { return r.buf[r.start:r.end] }

// next returns the next line that is complete in the buffer. It is valid until
// the next fill. A line that has been skipped comes back empty, with the reason.
//
//nolint:revive // The error is the line's, and not the call's.
func (r *lineReader) next() (line []byte, skipped error, complete bool) {
	rest := r.unread()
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
			r.advanceTo(r.end)
		}
		return nil, nil, false
	}
	r.advanceTo(min(r.start+i+1, r.end))
	r.skipping = nil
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
	if !r.knowsEncoding {
		r.knowsEncoding = true
		r.in, r.transcoded = decode(r.in)
	}
	if err := r.makeRoom(ctx); err != nil {
		return err
	}
	n, err := r.in.Read(r.buf[r.end:])
	r.end += n
	r.backlog = r.end == len(r.buf) || n >= tlsRecord
	r.eof = errors.Is(err, io.EOF)
	if r.eof {
		return nil
	}
	return err
}

// makeRoom moves what is unread to the start of a buffer that has room for more.
func (r *lineReader) makeRoom(ctx context.Context) error {
	size, err := r.claimNextSize(ctx)
	if err != nil {
		return err
	}
	r.resize(size)
	return nil
}

// claimNextSize returns the size of the buffer for the next read, and has the budget count it.
func (r *lineReader) claimNextSize(ctx context.Context) (int, error) {
	size := len(r.buf)
	unread := r.end - r.start
	if size == 0 {
		r.room.Set(inputCost * firstBuffer)
		return firstBuffer, nil
	}
	longCommandIsDone := size > batchBuffer && unread < batchBuffer && r.start > 0
	if longCommandIsDone {
		size = batchBuffer
		if unread < firstBuffer && !r.room.Roomy() {
			size = firstBuffer
		}
		r.room.Set(inputCost * size)
		return size, nil
	}
	wasFilled := r.end == size
	if wasFilled && size < batchBuffer {
		granted := r.room.Want(inputCost * 2 * size)
		if granted {
			return 2 * size, nil
		}
	}
	if unread == size { // one command fills the buffer, so the client must wait until there is memory
		size = r.sizeForCommand()
		return size, r.room.Need(ctx, inputCost*size)
	}
	return size, nil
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
	unread := r.unread()
	if size != len(r.buf) {
		r.buf = make([]byte, size)
	}
	r.start = 0
	r.end = copy(r.buf, unread)
}

// canShrink reports whether shrink would lose nothing.
func (r *lineReader) canShrink() bool { return r.end-r.start < firstBuffer && !r.transcoded }

// shrink goes back to the smallest buffer, and drops a command that does not fit there.
func (r *lineReader) shrink() {
	if !r.canShrink() {
		r.dropCommand(ErrStalled)
	}
	r.resize(firstBuffer)
	r.room.Set(inputCost * firstBuffer)
}

// dropCommand gives up the command that has arrived in part. The client will be told why.
func (r *lineReader) dropCommand(why error) {
	if r.atArray() {
		r.dropPartial(why)
		return
	}
	r.advanceTo(r.end)
	r.skipping = why
}

// advanceTo marks the buffer as read up to an offset.
func (r *lineReader) advanceTo(offset int) {
	r.start = offset
	r.scanned = 0
}
