package register

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
)

// A snapshot is little-endian 64-bit words: the version, the size, the count of
// applied writes and the digest; then, for each page that has been written, its
// number and its registers.
const (
	snapshotVersion = 1
	headerBytes     = 4 * 8
	recordBytes     = (1 + pageSize) * 8
)

var le = binary.LittleEndian

// snapshot returns a reader of the contents as they are now. It copies no register,
// but is told of each write until it is closed.
func (c *contents) snapshot() io.ReadCloser {
	r := &snapshotReader{source: c, pages: slices.Clone(c.pages), undo: make([][]overwritten, len(c.pages))}
	c.readers = append(c.readers, r)
	for _, word := range []uint64{snapshotVersion, uint64(c.size), c.applied, c.digest} {
		r.unread = le.AppendUint64(r.unread, word)
	}
	return r
}

func (c *contents) snapshotSize() int64 {
	size := int64(headerBytes)
	for _, p := range c.pages {
		if p != nil {
			size += recordBytes
		}
	}
	return size
}

// A snapshotReader shares the contents' pages, and remembers what is overwritten in
// those that it has yet to read. Copying each page at its first write would double
// the memory within milliseconds, if the writes are scattered.
type snapshotReader struct {
	source *contents
	pages  []*page // nil once read
	undo   [][]overwritten
	next   int
	record []byte
	unread []byte
}

type overwritten struct {
	offset int
	value  int64
}

// maxUndo is where a page's list takes as much room as a copy of the page.
const maxUndo = pageSize / 2

// preserve comes before a write to page n.
func (r *snapshotReader) preserve(n, offset int) {
	switch p := r.pages[n]; {
	case p != r.source.pages[n]:
	case len(r.undo[n]) < maxUndo:
		r.undo[n] = append(r.undo[n], overwritten{offset, p[offset]})
	default:
		r.pages[n] = new(page)
		r.rewind(n, p, r.pages[n])
	}
}

// rewind sets then to what page n was, given what it is now.
func (r *snapshotReader) rewind(n int, now, then *page) {
	*then = *now
	for _, o := range slices.Backward(r.undo[n]) {
		then[o.offset] = o.value
	}
	r.undo[n] = nil
}

func (r *snapshotReader) Close() error {
	r.source.readers = slices.DeleteFunc(r.source.readers, func(o *snapshotReader) bool { return o == r })
	return nil
}

func (r *snapshotReader) Read(buf []byte) (int, error) {
	for ; len(r.unread) == 0; r.next++ {
		if r.next == len(r.pages) {
			return 0, io.EOF
		}
		if p := r.pages[r.next]; p != nil {
			var then page
			r.rewind(r.next, p, &then)
			r.record = le.AppendUint64(slices.Grow(r.record[:0], recordBytes), uint64(r.next))
			for _, v := range &then {
				r.record = le.AppendUint64(r.record, uint64(v))
			}
			r.unread, r.pages[r.next] = r.record, nil
		}
	}
	n := copy(buf, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}

// A restorer builds contents from a snapshot that arrives in pieces.
type restorer struct {
	contents *contents
	begun    bool
	digest   uint64 // what the header promises
	partial  []byte
}

func (r *restorer) write(data []byte, last bool) error {
	for len(data) > 0 {
		want, parse := recordBytes, r.parseRecord
		if !r.begun {
			want, parse = headerBytes, r.parseHeader
		}
		n := min(want-len(r.partial), len(data))
		r.partial, data = append(r.partial, data[:n]...), data[n:]
		if len(r.partial) == want {
			if err := parse(r.partial); err != nil {
				return err
			}
			r.partial = r.partial[:0]
		}
	}
	if last && (!r.begun || len(r.partial) > 0 || r.digest != r.contents.digest) {
		return errors.New("it is incomplete, or does not match its digest")
	}
	return nil
}

func (r *restorer) parseHeader(b []byte) error {
	if version := le.Uint64(b); version != snapshotVersion {
		return fmt.Errorf("it has format %d, and this program reads %d", version, snapshotVersion)
	}
	if size := le.Uint64(b[8:]); size != uint64(r.contents.size) {
		return fmt.Errorf("it has %d registers, and the group has %d", size, r.contents.size)
	}
	r.begun, r.contents.applied, r.digest = true, le.Uint64(b[16:]), le.Uint64(b[24:])
	return nil
}

func (r *restorer) parseRecord(b []byte) error {
	c, number := r.contents, le.Uint64(b)
	if number >= uint64(len(c.pages)) {
		return fmt.Errorf("it has a page %d, beyond the array", number)
	}
	first := int(number) * pageSize
	for i := range min(pageSize, c.size-first) {
		if v := int64(le.Uint64(b[8+8*i:])); v != 0 {
			c.set(first+i, v)
		}
	}
	return nil
}
