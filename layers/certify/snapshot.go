package certify

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/pilha-go/pilha/internal/chunk"
)

// A snapshot is laid out as:
//
//	1 byte   the format
//	4 bytes  the size of the window, little-endian
//	window   the horizon, then the cost and the keys of each transaction
//	the application's state
const (
	format     = 1
	headerSize = 5
	// maxWindowSize allows 16 encoded bytes for each keyCost of the largest history.
	maxWindowSize = largestMaxHistory / (keyCost / 16)
)

var errDamaged = errors.New("it is damaged or incomplete")

// encode returns the header and the window.
func (w *window) encode() []byte {
	buf := []byte{format, 0, 0, 0, 0}
	buf = binary.AppendUvarint(buf, w.history.Horizon())
	for i, keys := range w.history.Commits() {
		buf = binary.AppendUvarint(buf, uint64(*w.costs.At(i)))
		buf = appendKeys(buf, keys)
	}
	binary.LittleEndian.PutUint32(buf[1:], uint32(len(buf)-headerSize))
	return buf
}

// parseHeader returns the size of the window.
func parseHeader(header []byte) (int, error) {
	if header[0] != format {
		return 0, fmt.Errorf("it has format %d, and this program reads %d", header[0], format)
	}
	size := binary.LittleEndian.Uint32(header[1:])
	if size > maxWindowSize {
		return 0, errDamaged
	}
	return int(size), nil
}

func decodeWindow(data []byte) (*window, error) {
	w := &window{}
	in := reader{data: data}
	w.history.Forget(in.number())
	for len(in.data) > 0 && !in.short {
		cost := in.number()
		if cost > largestMaxHistory {
			return nil, errDamaged
		}
		w.add(in.keys(), int(cost))
	}
	if in.short {
		return nil, errDamaged
	}
	return w, nil
}

// SkipHistory reads this layer's part of a snapshot, such as that in a backup. What
// follows is the application's.
func SkipHistory(snapshot io.Reader) error {
	header := make([]byte, headerSize)
	if _, err := io.ReadFull(snapshot, header); err != nil {
		return err
	}
	size, err := parseHeader(header)
	if err != nil {
		return err
	}
	_, err = io.CopyN(io.Discard, snapshot, int64(size))
	return err
}

// withPrefix returns a reader of prefix and then state, which may be nil. Closing it closes state.
func withPrefix(prefix []byte, state io.Reader) io.ReadCloser {
	if state == nil {
		state = bytes.NewReader(nil)
	}
	return prefixed{Reader: io.MultiReader(bytes.NewReader(prefix), state), state: state}
}

type prefixed struct {
	io.Reader
	state io.Reader
}

func (p prefixed) Close() error {
	chunk.Close(p.state)
	return nil
}

// A restorer reads the window from the start of a snapshot that arrives in pieces.
type restorer struct {
	partial []byte  // what has arrived, until the window is whole
	window  *window // nil until then
}

// write takes the next piece. If that completes the window, it returns the bytes that follow.
func (r *restorer) write(data []byte) (rest []byte, err error) {
	r.partial = append(r.partial, data...)
	if len(r.partial) < headerSize {
		return nil, nil
	}
	size, err := parseHeader(r.partial)
	if err != nil {
		return nil, err
	}
	body := r.partial[headerSize:]
	if len(body) < size {
		return nil, nil
	}
	r.partial = nil
	r.window, err = decodeWindow(body[:size])
	return body[size:], err
}
