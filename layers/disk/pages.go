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
	// metaPages is how many pages at the start of the file are not part of the tree.
	metaPages = 2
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

// A walker checks the pages of bbolt's file.
type walker struct {
	file     *os.File
	pageSize uint64
	seen     []bool // by page number; no page may be reached twice
}

func badPage(number uint64) error {
	return damage(fmt.Sprintf("page %d of %s does not fit the rest", number, tableName))
}

// tree checks a page and all below it, and returns its first key. Buckets says
// that the leaves hold buckets.
func (w *walker) tree(number uint64, buckets bool, depth int) (first []byte, err error) {
	pages := uint64(len(w.seen))
	if number < metaPages || number >= pages || depth > maxDepth {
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

// elements checks the elements of a page and all below them, and returns the first key.
func (w *walker) elements(number uint64, page []byte, buckets bool, depth int) (first []byte, err error) {
	kind := native.Uint16(page[8:])
	count := int(native.Uint16(page[10:]))
	validKind := kind == leafPage || kind == branchPage && count > 0
	if !validKind || pageHeader+count*elementSize > len(page) {
		return nil, badPage(number)
	}
	for i := range count {
		element := page[pageHeader+i*elementSize:]
		var key []byte
		if kind == branchPage {
			key, err = w.branchElement(number, element, buckets, depth)
		} else {
			key, err = w.leafElement(number, element, buckets, depth)
		}
		if err != nil {
			return nil, err
		}
		if i == 0 {
			first = key
		}
	}
	return first, nil
}

// field returns the nth field of four bytes in an element.
func field(element []byte, n int) uint64 { return uint64(native.Uint32(element[4*n:])) }

// branchElement checks an element of a branch and its child, and returns its key. The slice runs
// from the element to the end of its page.
func (w *walker) branchElement(number uint64, element []byte, buckets bool, depth int) ([]byte, error) {
	offset, keySize := field(element, 0), field(element, 1)
	if keySize == 0 || offset+keySize > uint64(len(element)) {
		return nil, badPage(number)
	}
	key := element[offset:][:keySize]
	child := native.Uint64(element[8:])
	firstOfChild, err := w.tree(child, buckets, depth+1)
	if err != nil {
		return nil, err
	}
	if !bytes.Equal(key, firstOfChild) {
		return nil, badPage(number)
	}
	return key, nil
}

// leafElement is branchElement for an element of a leaf, and for the bucket that it may hold.
func (w *walker) leafElement(number uint64, element []byte, buckets bool, depth int) ([]byte, error) {
	isBucket := field(element, 0) != 0
	offset := field(element, 1)
	keySize, valueSize := field(element, 2), field(element, 3)
	fits := offset+keySize+valueSize <= uint64(len(element))
	if keySize == 0 || !fits || isBucket != buckets {
		return nil, badPage(number)
	}
	key := element[offset:][:keySize]
	if !isBucket {
		return key, nil
	}
	value := element[offset+keySize:][:valueSize]
	return key, w.bucket(number, value, depth)
}

// bucket checks the value of a bucket, which either names a root page or holds its one page inline.
func (w *walker) bucket(number uint64, value []byte, depth int) error {
	if len(value) < bucketHeader {
		return badPage(number)
	}
	if root := native.Uint64(value); root != 0 {
		_, err := w.tree(root, false, depth+1)
		return err
	}
	inline := value[bucketHeader:]
	if len(inline) < pageHeader {
		return badPage(number)
	}
	_, err := w.elements(number, inline, false, depth+1)
	return err
}

// tornMeta reports whether one of bbolt's two meta pages fails its checksum. Bbolt then silently
// uses the other. If the torn page was the newer one, that undoes the last commit.
func tornMeta(db *bbolt.DB) bool {
	const summed = 56 // the bytes that the checksum covers; it follows them
	file, err := os.Open(db.Path())
	if err != nil {
		return false // bbolt has it open, so this error says nothing about the file
	}
	defer func() { _ = file.Close() }()
	for page := range metaPages {
		meta := make([]byte, summed+8)
		_, _ = file.ReadAt(meta, int64(page*db.Info().PageSize+pageHeader)) // a failed read fails the checksum
		sum := fnv.New64a()
		_, _ = sum.Write(meta[:summed])
		if sum.Sum64() != native.Uint64(meta[summed:]) {
			return true
		}
	}
	return false
}
