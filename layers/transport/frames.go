package transport

import (
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

// A frame is the version, a 24-bit big-endian length and that many bytes.
const frameHeader = 4

func appendFrameHeader(buf []byte, size int) []byte {
	return binary.BigEndian.AppendUint32(buf, version<<24|uint32(size))
}

const (
	// A payload of gatherAt bytes or more is written from where it is.
	gatherAt = 4 << 10
	// maxCopied is how many bytes of headers and smaller payloads make a write.
	maxCopied = 64 << 10
)

type frameWriter struct {
	out    io.Writer
	copied []byte
	parts  net.Buffers
}

// write sends messages as frames, in as few system calls as it can.
func (w *frameWriter) write(msgs []stack.Message) error {
	for len(msgs) > 0 {
		copied, parts, listed := w.copied[:0], w.parts[:0], 0
		for ; len(msgs) > 0 && len(copied) < maxCopied; msgs = msgs[1:] {
			var payload []byte
			if copied, payload = msgs[0].Split(appendFrameHeader(copied, msgs[0].Len())); len(payload) < gatherAt {
				copied = append(copied, payload...)
			} else {
				parts, listed = append(parts, copied[listed:], payload), len(copied)
			}
		}
		if listed < len(copied) {
			parts = append(parts, copied[listed:])
		}
		w.copied, w.parts = copied, parts
		if _, err := parts.WriteTo(w.out); err != nil {
			return err
		}
	}
	return nil
}

// Frames are cut from slabs that are read straight from the socket and never
// reused, so the layers may keep them. Slabs start small, for idle links.
const (
	minSlab = 4 << 10
	maxSlab = 256 << 10
)

type frameReader struct {
	in     io.Reader
	unread []byte // its capacity is the rest of the slab
	slab   int
}

// next returns the frames that are complete after as few reads as it takes, or none if
// it has read some bytes and it is later than until. After an error the connection is of
// no more use.
func (r *frameReader) next(until time.Time) ([][]byte, error) {
	for read := false; ; read = true {
		var frames [][]byte
		need := frameHeader
		for len(r.unread) >= frameHeader {
			header := binary.BigEndian.Uint32(r.unread)
			size := int(header & (1<<24 - 1))
			if header>>24 != version || size > layers.MaxMessage {
				return frames, fmt.Errorf("a frame of version %d and %d bytes", header>>24, size)
			}
			if need = frameHeader + size; len(r.unread) < need {
				break
			}
			frames = append(frames, r.unread[frameHeader:need:need])
			r.unread, need = r.unread[need:], frameHeader
		}
		if len(frames) > 0 || read && time.Now().After(until) {
			return frames, nil
		}
		if cap(r.unread) < need {
			size := need // a large frame gets a slab to itself, which no small one will keep alive
			if need <= maxSlab/2 {
				r.slab = min(max(2*r.slab, minSlab), maxSlab)
				size = max(r.slab, need)
			}
			r.unread = append(make([]byte, 0, size), r.unread...)
		}
		n, err := r.in.Read(r.unread[len(r.unread):cap(r.unread)])
		if r.unread = r.unread[:len(r.unread)+n]; n == 0 && err != nil {
			return nil, err
		}
	}
}
