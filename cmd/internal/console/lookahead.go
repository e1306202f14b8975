package console

import (
	"bytes"
	"io"
	"time"

	"github.com/pilha-go/pilha/cmd/internal/budget"
)

// redis-cli --pipe sends its input as it is, and can read only RESP. If that input is lines, nothing
// tells it from nc but the ECHO that it sends last. So a connection that opens with lines is read
// ahead, for as long as they keep coming, before any is answered.
const (
	pipeTrailer = "*2\r\n$4\r\nECHO\r\n$20\r\n"
	trailerSize = len(pipeTrailer) + 20 + len("\r\n")

	// Reading ahead ends at a pause in the input: a short one if there has been only one line.
	shortPause = 5 * time.Millisecond
	longPause  = 25 * time.Millisecond
	// It also ends after so much, or so long.
	maxAhead     = 64 << 20
	maxAheadTime = time.Second
)

// A lookahead is a client's input, of which the beginning has been read already.
type lookahead struct {
	rest   io.Reader
	chunks [][]byte
	room   budget.Claim
	err    error // that ended the reading ahead
}

// detectPipeMode reads ahead, and reports whether the client is redis-cli --pipe with lines.
func (a *lookahead) detectPipeMode(c *client) bool {
	first := make([]byte, firstBuffer)
	n, err := c.Read(first)
	first = first[:n]
	a.err = err
	a.chunks = [][]byte{first}
	a.room.Set(cap(first))
	isStatus := Word(bytes.TrimSpace(first)).Is("STATUS") // which is answered at once
	if err != nil || isStatus || bytes.HasPrefix(first, []byte("*")) {
		return false
	}
	pause := shortPause
	if bytes.ContainsAny(bytes.TrimSpace(first), "\r\n") {
		pause = longPause
	}
	began := time.Now()
	for !a.endsWithTrailer() {
		if time.Since(began) > maxAheadTime {
			return false
		}
		gotMore := a.extend(c, pause)
		if !gotMore {
			return false
		}
		pause = longPause
	}
	return true
}

// extend waits up to pause for more input. It reports whether there was room for some, and some came.
func (a *lookahead) extend(c *client, pause time.Duration) bool {
	if last := a.chunks[len(a.chunks)-1]; len(last) == cap(last) {
		size := a.room.Size() + batchBuffer
		if size > maxAhead {
			return false
		}
		granted := a.room.Want(size)
		if !granted {
			return false
		}
		a.chunks = append(a.chunks, make([]byte, 0, batchBuffer))
	}
	last := &a.chunks[len(a.chunks)-1]
	n, err := c.readWithin(pause, (*last)[len(*last):cap(*last)])
	*last = (*last)[:len(*last)+n]
	if !isTimeout(err) {
		a.err = err
	}
	return err == nil
}

func (a *lookahead) endsWithTrailer() bool {
	var end []byte
	for _, chunk := range a.chunks[max(0, len(a.chunks)-2):] {
		end = append(end, chunk[max(0, len(chunk)-trailerSize):]...)
	}
	return len(end) >= trailerSize && bytes.HasPrefix(end[len(end)-trailerSize:], []byte(pipeTrailer))
}

func (a *lookahead) Read(buf []byte) (int, error) {
	filled := 0
	for len(a.chunks) > 0 && filled < len(buf) {
		n := copy(buf[filled:], a.chunks[0])
		filled += n
		a.chunks[0] = a.chunks[0][n:]
		if len(a.chunks[0]) == 0 {
			a.chunks[0] = nil
			a.chunks = a.chunks[1:]
			a.room.Set(min(a.room.Size(), len(a.chunks)*batchBuffer))
		}
	}
	if filled > 0 {
		return filled, nil
	}
	if a.err != nil {
		return 0, a.err
	}
	return a.rest.Read(buf)
}
