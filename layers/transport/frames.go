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
	// A payload of gatherAt bytes or more is written from where it is, without a copy.
	gatherAt = 4 << 10
	// maxCopied is how many bytes of headers and smaller payloads make a write.
	maxCopied = 64 << 10
)

// A frameWriter writes messages as frames. Its slices are kept between writes, to save allocations.
type frameWriter struct {
	out    io.Writer
	copied []byte      // the headers and the small payloads of one write
	parts  net.Buffers // pieces of copied, with the large payloads between them
}

// write sends messages as frames, in as few system calls as it can.
func (w *frameWriter) write(msgs []stack.Message) error {
	for len(msgs) > 0 {
		taken := w.gather(msgs)
		msgs = msgs[taken:]
		parts := w.parts // WriteTo consumes the slice that it is called on
		if _, err := parts.WriteTo(w.out); err != nil {
			return err
		}
	}
	return nil
}

// gather fills w.parts with the frames of one write, and returns how many messages it has taken.
func (w *frameWriter) gather(msgs []stack.Message) (taken int) {
	copied, parts := w.copied[:0], w.parts[:0]
	listed := 0 // how much of copied is in parts
	for ; taken < len(msgs) && len(copied) < maxCopied; taken++ {
		msg := &msgs[taken]
		copied = appendFrameHeader(copied, msg.Len())
		var payload []byte
		copied, payload = msg.Split(copied)
		if len(payload) < gatherAt {
			copied = append(copied, payload...)
			continue
		}
		parts = append(parts, copied[listed:], payload)
		listed = len(copied)
	}
	if listed < len(copied) {
		parts = append(parts, copied[listed:])
	}
	w.copied, w.parts = copied, parts
	return taken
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
	slab   int    // the size of the last slab that frames share
}

// next reads until at least one frame is complete, and returns all that are. It returns no frames
// if it has read some bytes and the time is past until. After an error the connection is of no
// more use.
func (r *frameReader) next(until time.Time) ([][]byte, error) {
	hasRead := false
	for {
		frames, need, err := r.cutFrames()
		if err != nil || len(frames) > 0 {
			return frames, err
		}
		if hasRead && time.Now().After(until) {
			return nil, nil
		}
		r.makeRoom(need)
		n, err := r.in.Read(r.unread[len(r.unread):cap(r.unread)])
		r.unread = r.unread[:len(r.unread)+n]
		if n == 0 && err != nil {
			return nil, err
		}
		hasRead = true
	}
}

// cutFrames takes the complete frames off r.unread. Need is how long r.unread must then become to
// hold the next frame, or its header if that has not come yet.
func (r *frameReader) cutFrames() (frames [][]byte, need int, err error) {
	for len(r.unread) >= frameHeader {
		header := binary.BigEndian.Uint32(r.unread)
		frameVersion := header >> 24
		size := int(header & (1<<24 - 1))
		if frameVersion != version || size > layers.MaxMessage {
			return frames, 0, fmt.Errorf("a frame of version %d and %d bytes", frameVersion, size)
		}
		end := frameHeader + size
		if len(r.unread) < end {
			return frames, end, nil
		}
		frames = append(frames, r.unread[frameHeader:end:end])
		r.unread = r.unread[end:]
	}
	return frames, frameHeader, nil
}

// makeRoom moves r.unread to a new slab, if the present one cannot hold need bytes.
func (r *frameReader) makeRoom(need int) {
	if cap(r.unread) >= need {
		return
	}
	size := need // a large frame gets a slab to itself, which no small one will keep alive
	if need <= maxSlab/2 {
		r.slab = min(max(2*r.slab, minSlab), maxSlab)
		size = max(r.slab, need)
	}
	r.unread = append(make([]byte, 0, size), r.unread...)
}
