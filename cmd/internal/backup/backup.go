// Package backup is the format of a backup file, which docs/storage.md describes.
package backup

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const (
	magic  = "PILHABAK"
	format = 1
)

var (
	be         = binary.BigEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// A Header says what a backup is of.
type Header struct {
	App      string
	Group    view.GroupID
	Position uint64
	Settings stack.Settings
}

// An Encoder makes a file: the magic and the format, then frames. A frame is a
// length, that many bytes, and the checksum of the file up to there. The first
// holds the header, the last nothing, and those between the state.
type Encoder struct{ checksum uint32 }

// Begin returns the start of the file.
func (e *Encoder) Begin(h Header) []byte {
	msg := codec.Encode(h)
	return e.frame(be.AppendUint32([]byte(magic), format), msg.Bytes())
}

// Next returns what follows for a piece of the state, of at most layers.MaxChunk bytes.
func (e *Encoder) Next(data []byte, last bool) (out []byte) {
	if len(data) > 0 {
		out = e.frame(nil, data)
	}
	if last {
		out = append(out, e.frame(nil, nil)...)
	}
	return out
}

func (e *Encoder) frame(before, data []byte) []byte {
	out := be.AppendUint32(before, uint32(len(data)))
	out = append(out, data...)
	e.checksum = crc32.Update(e.checksum, castagnoli, out)
	return be.AppendUint32(out, e.checksum)
}

// A Reader reads the state in a file. It gives out nothing that it has not
// verified, and io.EOF only at the end of a whole file.
type Reader struct {
	Header
	in       io.Reader
	checksum uint32
	unread   []byte
	err      error
}

// NewReader reads the start of a file.
func NewReader(in io.Reader) (*Reader, error) {
	r := &Reader{in: in}
	start, err := r.take(len(magic) + 4)
	if err != nil && !errors.Is(err, errShort) {
		return nil, err
	}
	if err != nil || !bytes.HasPrefix(start, []byte(magic)) {
		return nil, errors.New("it is not a backup")
	}
	if found := be.Uint32(start[len(magic):]); found > format {
		return nil, fmt.Errorf("the backup has format %d, and this program reads up to %d; "+
			"run the version that wrote it, or a later one", found, format)
	}
	header, err := r.frame()
	if err == nil {
		r.Header, err = codec.Decode[Header](stack.NewMessage(header))
	}
	return r, err
}

var (
	errShort   = errors.New("the backup is cut short")
	errDamaged = errors.New("the backup is damaged: it does not match its checksums")
)

// take reads n bytes, and adds them to the checksum.
func (r *Reader) take(n int) ([]byte, error) {
	buf := make([]byte, n)
	_, err := io.ReadFull(r.in, buf)
	if err == io.EOF || err == io.ErrUnexpectedEOF {
		err = errShort
	}
	r.checksum = crc32.Update(r.checksum, castagnoli, buf)
	return buf, err
}

// frame reads and verifies one frame.
func (r *Reader) frame() ([]byte, error) {
	size, err := r.take(4)
	if err != nil {
		return nil, err
	}
	if be.Uint32(size) > layers.MaxChunk {
		return nil, errDamaged
	}
	data, err := r.take(int(be.Uint32(size)))
	if err != nil {
		return nil, err
	}
	want := r.checksum
	got, err := r.take(4)
	r.checksum = want // a checksum does not cover the earlier checksums
	if err == nil && be.Uint32(got) != want {
		err = errDamaged
	}
	return data, err
}

// nextPiece returns the state in the next frame, or io.EOF after the empty frame that ends the file.
func (r *Reader) nextPiece() ([]byte, error) {
	data, err := r.frame()
	if err != nil || len(data) > 0 {
		return data, err
	}
	_, err = r.take(1)
	if err == nil {
		return nil, errors.New("the backup has bytes after its end")
	}
	if errors.Is(err, errShort) {
		return nil, io.EOF
	}
	return nil, err
}

func (r *Reader) Read(buf []byte) (int, error) {
	if len(r.unread) == 0 && r.err == nil {
		r.unread, r.err = r.nextPiece()
	}
	if r.err != nil {
		return 0, r.err
	}
	n := copy(buf, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}
