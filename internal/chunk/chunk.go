// Package chunk cuts an application's snapshot into pieces.
package chunk

import (
	"io"

	"github.com/pilha-go/pilha/layers"
)

// maxEmptyReads is how often in a row a reader may return nothing.
const maxEmptyReads = 100

// Read returns the next layers.MaxChunk bytes, or fewer together with an error. The last chunk
// comes with io.EOF.
func Read(r io.Reader) ([]byte, error) {
	buf := make([]byte, 0, 512) // many states are tiny, so a small buffer is tried first
	emptyReads := 0
	for len(buf) < layers.MaxChunk {
		if len(buf) == cap(buf) {
			buf = append(make([]byte, 0, layers.MaxChunk), buf...)
		}
		n, err := r.Read(buf[len(buf):cap(buf)])
		buf = buf[:len(buf)+n]
		if err != nil {
			return buf, err
		}
		if n > 0 {
			emptyReads = 0
			continue
		}
		emptyReads++
		if emptyReads == maxEmptyReads {
			return buf, io.ErrNoProgress
		}
	}
	return buf, nil
}

// Close closes a snapshot's state, if it can be closed.
func Close(state io.Reader) {
	if c, ok := state.(io.Closer); ok {
		_ = c.Close() // it was only read
	}
}
