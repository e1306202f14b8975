package disk

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/fnv"
	"os"

	"go.etcd.io/bbolt"
)

// The layout of bbolt's pages, in the machine's byte order. A page begins with
// its number (8 bytes), type (2), count of elements (2) and count of further pages
// that it runs on into (4).
const (
	pageHeader = 16
	branchPage = 1
	leafPage   = 2
	// An element of a branch is its key's offset (4) and size (4) and a child (8).
	// One of a leaf is flags (4), its key's offset (4) and size (4), and the size
	// of the value that follows the key (4).
	elementSize = 16
	// The value of a bucket is its root (8) and a counter (8), then its one page if
	// the root is zero.
	bucketHeader = 16
	// maxDepth is far beyond any tree that fits a disk.
	maxDepth = 64
)

var native = binary.NativeEndian

// checkPages walks the tree before bbolt does. Bbolt trusts every offset in it: one
// flipped bit can have it loop, allocate gigabytes, or fault on a goroutine of its own.
func checkPages(tx *bbolt.Tx) error {
	file, err := os.Open(tx.DB().Path())
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }() // it was only read
	info, err := file.Stat()
	if err != nil {
		return err
	}
	if info.Size() < tx.Size() {
		return damage(tableName + " is cut short")
	}
	w := walker{file: file, pageSize: uint64(tx.DB().Info().PageSize)}
	w.seen = make([]bool, uint64(tx.Size())/w.pageSize)
	_, err = w.tree(uint64(tx.Cursor().Bucket().Root()), true, 0)
	return err
}

type walker struct {
	file     *os.File
	pageSize uint64
	seen     []bool
}

func badPage(number uint64) error {
	return damage(fmt.Sprintf("page %d of %s does not fit the rest", number, tableName))
}

// tree checks a page and all below it, and returns its first key. Buckets says
// that the leaves hold buckets.
func (w *walker) tree(number uint64, buckets bool, depth int) (first []byte, err error) {
	pages := uint64(len(w.seen))
	if number < 2 || number >= pages || depth > maxDepth {
		return nil, badPage(number)
	}
	page := make([]byte, pageHeader)
	if _, err := w.file.ReadAt(page, int64(number*w.pageSize)); err != nil {
		return nil, err
	}
	length := 1 + uint64(native.Uint32(page[12:]))
	if native.Uint64(page) != number || length > pages-number {
		return nil, badPage(number)
	}
	for n := number; n < number+length; n++ {
		if w.seen[n] {
			return nil, badPage(number)
		}
		w.seen[n] = true
	}
	page = make([]byte, length*w.pageSize)
	if _, err := w.file.ReadAt(page, int64(number*w.pageSize)); err != nil {
		return nil, err
	}
	return w.elements(number, page, buckets, depth)
}

func (w *walker) elements(number uint64, page []byte, buckets bool, depth int) (first []byte, err error) {
	kind, count := native.Uint16(page[8:]), int(native.Uint16(page[10:]))
	if kind != leafPage && (kind != branchPage || count == 0) || pageHeader+count*elementSize > len(page) {
		return nil, badPage(number)
	}
	for i := range count {
		e := page[pageHeader+i*elementSize:]
		field := func(n int) uint64 { return uint64(native.Uint32(e[4*n:])) }
		offset, keySize, valueSize := field(0), field(1), uint64(0)
		if kind == leafPage {
			offset, keySize, valueSize = field(1), field(2), field(3)
		}
		if keySize == 0 || offset+keySize+valueSize > uint64(len(e)) || kind == leafPage && (field(0) != 0) != buckets {
			return nil, badPage(number)
		}
		key, value := e[offset:][:keySize], e[offset+keySize:][:valueSize]
		if i == 0 {
			first = key
		}
		switch {
		case kind == branchPage:
			var below []byte
			if below, err = w.tree(native.Uint64(e[8:]), buckets, depth+1); err == nil && !bytes.Equal(key, below) {
				err = badPage(number)
			}
		case !buckets:
		case len(value) >= bucketHeader && native.Uint64(value) != 0:
			_, err = w.tree(native.Uint64(value), false, depth+1)
		case len(value) >= bucketHeader+pageHeader:
			_, err = w.elements(number, value[bucketHeader:], false, depth+1)
		default:
			err = badPage(number)
		}
		if err != nil {
			return nil, err
		}
	}
	return first, nil
}

// tornMeta reports whether one of bbolt's two meta pages fails its checksum. Bbolt
// then goes by the other without a word, which undoes the last commit or nothing.
func tornMeta(db *bbolt.DB) bool {
	const summed = 56
	file, err := os.Open(db.Path())
	if err != nil {
		return false // bbolt has it open, so this is no news about the file
	}
	defer func() { _ = file.Close() }()
	for page := range 2 {
		meta, sum := make([]byte, summed+8), fnv.New64a()
		_, _ = file.ReadAt(meta, int64(page*db.Info().PageSize+pageHeader)) // zeros do not match
		if _, _ = sum.Write(meta[:summed]); sum.Sum64() != native.Uint64(meta[summed:]) {
			return true
		}
	}
	return false
}
