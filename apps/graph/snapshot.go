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

// A snapshotReader reads the store as it was when the reader was made. It does not hold
// the horizon back, but keeps the first version that is overwritten of each item that it
// has yet to read. It belongs to the stack's goroutine.
type snapshotReader struct {
	store     *store
	next, end handle
	saved     map[handle]record
	buf       []byte
	unread    []byte
}

func (s *store) snapshot() (state io.ReadCloser, size int64) {
	r := &snapshotReader{store: s, end: s.items.used, saved: map[handle]record{}}
	r.unread = le.AppendUint64(le.AppendUint64(le.AppendUint64(nil, snapshotFormat), s.position), s.digest)
	s.readers = append(s.readers, r)
	return r, headerSize + s.bytes + int64(s.nodes+s.edges) // a little more, if records are long
}

func (r *snapshotReader) preserve(h handle, old record) {
	if _, saved := r.saved[h]; !saved && h >= r.next && h < r.end {
		r.saved[h] = old
	}
}

func (r *snapshotReader) Read(buf []byte) (int, error) {
	for ; len(r.unread) == 0; r.next++ {
		if r.next == r.end {
			return 0, io.EOF
		}
		item, saved := r.saved[r.next]
		if delete(r.saved, r.next); !saved {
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
	begun    bool
	position uint64
	owed     uint64 // the digest, less that of the records so far
	partial  []byte
}

var errDamaged = errors.New("it is incomplete, or does not match its digest")

func (d *decoder) write(data []byte, last bool, take func(record) error) error {
	data = append(d.partial, data...)
	if !d.begun && len(data) >= headerSize {
		if format := le.Uint64(data); format != snapshotFormat {
			return fmt.Errorf("it has format %d, and this program reads %d", format, snapshotFormat)
		}
		d.begun, d.position, d.owed, data = true, le.Uint64(data[8:]), le.Uint64(data[16:]), data[headerSize:]
	}
	for d.begun {
		first, rest, ok := codec.Cut(data)
		if !ok {
			break
		}
		r := record(first)
		if !r.whole() || !r.exists() {
			return errMalformed
		}
		if err := take(r); err != nil {
			return err
		}
		d.owed, data = d.owed-xxhash.Sum64String(string(r)), rest
	}
	if d.partial = append(d.partial[:0], data...); len(data) > maxRecord || last && (!d.begun || len(data) > 0 || d.owed != 0) {
		return errDamaged
	}
	return nil
}

// A restorer builds a store from a snapshot.
type restorer struct {
	decoder
	store *store
}

func (r *restorer) write(data []byte, last bool) error {
	err := r.decoder.write(data, last, func(item record) error { r.store.put(item); return nil })
	if last {
		r.store.position, r.store.horizon = r.position, r.position
	}
	return err
}

// ReadSnapshot calls fn with each item of a replica's snapshot, in no set order. Only at
// the end does it know whether the snapshot is sound.
func ReadSnapshot(state io.Reader, fn func(*Item) error) error {
	var d decoder
	for last := false; !last; {
		data, err := chunk.Read(state)
		if last = errors.Is(err, io.EOF); err == nil || last {
			err = d.write(data, last, func(r record) error { return fn(r.item()) })
		}
		if err != nil {
			return err
		}
	}
	return nil
}
