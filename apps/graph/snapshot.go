package graph

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/pilha-go/pilha/internal/chunk"
	"github.com/pilha-go/pilha/internal/codec"
)

// A snapshot is three little-endian 64-bit words: the format, the position and the digest.
// Then comes each item's record after its length, in no set order. It has no old versions,
// since a joiner has no transaction that could read them.
const (
	snapshotFormat = 1
	headerSize     = 3 * 8
	// maxRecord bounds a record, which is an item and the lengths of its fields.
	maxRecord = 2 * MaxItem
)

var le = binary.LittleEndian

// A snapshotReader reads the store as it was when the reader was made. It does not hold the horizon
// back. Instead, when an item that it has yet to read is first overwritten, it saves the old
// version. It belongs to the stack's goroutine.
type snapshotReader struct {
	store     *store
	next, end handle
	saved     map[handle]record
	buf       []byte
	unread    []byte
}

func (s *store) snapshot() (state io.ReadCloser, size int64) {
	r := &snapshotReader{store: s, end: s.items.used, saved: map[handle]record{}}
	for _, word := range []uint64{snapshotFormat, s.position, s.digest} {
		r.unread = le.AppendUint64(r.unread, word)
	}
	s.readers = append(s.readers, r)
	// The size allows one byte for the length of each record, so it is a little low if records are long.
	return r, headerSize + s.bytes + int64(s.nodes+s.edges)
}

// preserve must be called before each write to an item.
func (r *snapshotReader) preserve(h handle, old record) {
	if h < r.next || h >= r.end {
		return // the item has been read, or is newer than the snapshot
	}
	if _, saved := r.saved[h]; !saved {
		r.saved[h] = old
	}
}

func (r *snapshotReader) Read(buf []byte) (int, error) {
	for ; len(r.unread) == 0; r.next++ {
		if r.next == r.end {
			return 0, io.EOF
		}
		item, saved := r.saved[r.next]
		if saved {
			delete(r.saved, r.next)
		} else {
			item = r.store.items.at(r.next).record
		}
		if item.exists() {
			r.buf = appendField(r.buf[:0], string(item))
			r.unread = r.buf
		}
	}
	n := copy(buf, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}

func (r *snapshotReader) Close() error {
	r.store.readers = slices.DeleteFunc(r.store.readers, func(o *snapshotReader) bool { return o == r })
	return nil
}

// A decoder reads a snapshot that arrives in pieces.
type decoder struct {
	begun    bool // the header has been read
	position uint64
	owed     uint64 // the header's digest, less the hash of each record so far
	partial  []byte // the start of the header or of a record
}

var errDamaged = errors.New("it is incomplete, or does not match its digest")

// write takes the next piece, and calls take with each record that it completes.
func (d *decoder) write(data []byte, last bool, take func(record) error) error {
	data = append(d.partial, data...)
	if !d.begun && len(data) >= headerSize {
		if format := le.Uint64(data); format != snapshotFormat {
			return fmt.Errorf("it has format %d, and this program reads %d", format, snapshotFormat)
		}
		d.position = le.Uint64(data[8:])
		d.owed = le.Uint64(data[16:])
		d.begun = true
		data = data[headerSize:]
	}
	for d.begun {
		first, rest, ok := codec.Cut(data)
		if !ok {
			break
		}
		r := record(first)
		if !r.wellFormed() || !r.exists() {
			return errMalformed
		}
		if err := take(r); err != nil {
			return err
		}
		d.owed -= xxhash.Sum64String(string(r))
		data = rest
	}
	d.partial = append(d.partial[:0], data...)
	if len(d.partial) > maxRecord {
		return errDamaged
	}
	complete := d.begun && len(d.partial) == 0 && d.owed == 0
	if last && !complete {
		return errDamaged
	}
	return nil
}

// A restorer builds a store from a snapshot.
type restorer struct {
	decoder decoder
	store   *store
}

func (r *restorer) write(data []byte, last bool) error {
	err := r.decoder.write(data, last, func(item record) error {
		r.store.put(item)
		return nil
	})
	if last {
		r.store.position = r.decoder.position
		r.store.horizon = r.decoder.position
	}
	return err
}

// ReadSnapshot calls fn with each item of a replica's snapshot, in no set order. Only at
// the end does it know whether the snapshot is sound.
func ReadSnapshot(state io.Reader, fn func(*Item) error) error {
	var d decoder
	for {
		data, err := chunk.Read(state)
		last := errors.Is(err, io.EOF)
		if err != nil && !last {
			return err
		}
		err = d.write(data, last, func(r record) error { return fn(r.item()) })
		if err != nil || last {
			return err
		}
	}
}
