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
	pages  []*page         // the pages as of the snapshot; an entry is nil once it has been read
	undo   [][]overwritten // for each page that is still shared, its old values in the order overwritten
	next   int             // the number of the next page to encode
	record []byte          // the buffer for that
	unread []byte          // what has been encoded and not yet read
}

type overwritten struct {
	offset int
	value  int64
}

// maxUndo is the length at which a page's undo list takes as much room as a copy of the page.
const maxUndo = pageSize / 2

// preserve must be called before each write to page n.
func (r *snapshotReader) preserve(n, offset int) {
	p := r.pages[n]
	if p != r.source.pages[n] {
		return // the page has been read or copied, or is newer than the snapshot
	}
	if len(r.undo[n]) < maxUndo {
		r.undo[n] = append(r.undo[n], overwritten{offset, p[offset]})
		return
	}
	r.pages[n] = new(page)
	r.rewind(n, p, r.pages[n])
}

// rewind fills original with page n as it was at the snapshot, given the page as it is now.
func (r *snapshotReader) rewind(n int, current, original *page) {
	*original = *current
	for _, o := range slices.Backward(r.undo[n]) {
		original[o.offset] = o.value
	}
	r.undo[n] = nil
}

func (r *snapshotReader) Close() error {
	r.source.readers = slices.DeleteFunc(r.source.readers, func(o *snapshotReader) bool { return o == r })
	return nil
}

func (r *snapshotReader) Read(buf []byte) (int, error) {
	for len(r.unread) == 0 {
		if r.next == len(r.pages) {
			return 0, io.EOF
		}
		if r.pages[r.next] != nil {
			r.encodePage(r.next)
		}
		r.next++
	}
	n := copy(buf, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}

// encodePage puts the record of page n in unread, and lets the page go.
func (r *snapshotReader) encodePage(n int) {
	var original page
	r.rewind(n, r.pages[n], &original)
	r.pages[n] = nil
	r.record = slices.Grow(r.record[:0], recordBytes)
	r.record = le.AppendUint64(r.record, uint64(n))
	for _, v := range &original {
		r.record = le.AppendUint64(r.record, uint64(v))
	}
	r.unread = r.record
}

// A restorer builds contents from a snapshot that arrives in pieces.
type restorer struct {
	contents *contents
	begun    bool   // the header has been read
	digest   uint64 // what the header promises
	partial  []byte // the start of the next header or record
}

func (r *restorer) write(data []byte, last bool) error {
	for len(data) > 0 {
		want, parse := recordBytes, r.parseRecord
		if !r.begun {
			want, parse = headerBytes, r.parseHeader
		}
		n := min(want-len(r.partial), len(data))
		r.partial = append(r.partial, data[:n]...)
		data = data[n:]
		if len(r.partial) == want {
			if err := parse(r.partial); err != nil {
				return err
			}
			r.partial = r.partial[:0]
		}
	}
	complete := r.begun && len(r.partial) == 0 && r.digest == r.contents.digest
	if last && !complete {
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
	r.contents.applied = le.Uint64(b[16:])
	r.digest = le.Uint64(b[24:])
	r.begun = true
	return nil
}

func (r *restorer) parseRecord(b []byte) error {
	c := r.contents
	number := le.Uint64(b)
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
