package disk

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/pilha-go/pilha/internal/durably"
	"github.com/pilha-go/pilha/layers"
)

const (
	filePrefix = "snapshot-"
	// A chunk is stored as the format, its length, its checksum and its bytes.
	chunkHeader = 3 * 4
	// syncEvery is how many chunks are written between two syncs. One sync of a whole large
	// file would hold up the table's syncs, which clients wait for.
	syncEvery = 16
)

// files are the numbered files of a directory. One of them at a time can be written.
type files struct {
	dir           string
	writing       *os.File // the unfinished file, or nil
	writingNumber uint64
	nextChunk     uint64 // the index of the unfinished file's next chunk
}

func (f *files) path(number uint64) string {
	return filepath.Join(f.dir, filePrefix+strconv.FormatUint(number, 10))
}

// header returns what is stored in front of a chunk. The checksum covers the file's number and the
// chunk's index, so that a chunk in the wrong place fails it.
func header(number, index uint64, data []byte) []byte {
	place := be.AppendUint64(nil, number)
	place = be.AppendUint64(place, index)

	h := be.AppendUint32(nil, format)
	h = be.AppendUint32(h, uint32(len(data)))
	return be.AppendUint32(h, checksum(place, data))
}

func (f *files) write(w layers.WriteChunk) error {
	if w.Index == 0 {
		if err := f.begin(w.File); err != nil {
			return err
		}
	}
	inTurn := f.writing != nil && w.File == f.writingNumber && w.Index == f.nextChunk
	rightSize := len(w.Data) == layers.MaxChunk || w.Last && len(w.Data) < layers.MaxChunk
	if !inTurn || !rightSize {
		return fmt.Errorf("chunk %d of file %d is out of turn, or has the wrong size", w.Index, w.File)
	}
	for _, part := range [][]byte{header(w.File, w.Index, w.Data), w.Data} {
		if _, err := f.writing.Write(part); err != nil {
			return err
		}
	}
	f.nextChunk++
	if w.Last {
		return f.finish()
	}
	if f.nextChunk%syncEvery == 0 {
		return f.writing.Sync()
	}
	return nil
}

// begin starts a file, and gives up any that is unfinished.
func (f *files) begin(number uint64) error {
	f.abandon()
	file, err := os.OpenFile(f.path(number), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	f.writing = file
	f.writingNumber = number
	f.nextChunk = 0
	return nil
}

// finish makes the file that is being written, and its name, survive a power failure.
func (f *files) finish() error {
	err := errors.Join(f.writing.Sync(), f.writing.Close(), durably.SyncDir(f.dir))
	f.writing = nil
	return err
}

func (f *files) abandon() {
	if f.writing != nil {
		_ = f.writing.Close() // nobody will read it
		f.writing = nil
	}
}

func (f *files) read(r layers.ReadChunk) ([]byte, error) {
	file, err := os.Open(f.path(r.File))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, damage(filepath.Base(f.path(r.File)) + " is missing")
	}
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }() // it was only read
	return readChunk(file, r, make([]byte, chunkHeader+layers.MaxChunk))
}

func readChunk(file *os.File, r layers.ReadChunk, buf []byte) ([]byte, error) {
	n, err := file.ReadAt(buf, int64(r.Index)*(chunkHeader+layers.MaxChunk))
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	size := be.Uint32(buf[4:])
	if n >= chunkHeader && size <= uint32(n-chunkHeader) {
		data := buf[chunkHeader:][:size]
		if slices.Equal(buf[:chunkHeader], header(r.File, r.Index, data)) {
			return data, nil
		}
	}
	return nil, damage(fmt.Sprintf("chunk %d of %s does not match its checksum", r.Index, filepath.Base(file.Name())))
}

func (f *files) remove(number uint64) error {
	if number == f.writingNumber {
		f.abandon()
	}
	if err := os.Remove(f.path(number)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// numbers returns the numbers of the files in the directory, in order.
func (f *files) numbers() ([]uint64, error) {
	entries, err := os.ReadDir(f.dir)
	var numbers []uint64
	for _, e := range entries {
		n, err := strconv.ParseUint(strings.TrimPrefix(e.Name(), filePrefix), 10, 64)
		hasOurName := err == nil && filepath.Base(f.path(n)) == e.Name()
		isFileOrLink := e.Type()&^fs.ModeSymlink == 0
		if hasOurName && isFileOrLink {
			numbers = append(numbers, n)
		}
	}
	slices.Sort(numbers)
	return numbers, err
}

// list reads all files, and says how much of each is intact. Only their owner knows whether one
// that ends early is damaged, or was left unfinished by a crash.
func (f *files) list() ([]layers.File, error) {
	numbers, err := f.numbers()
	if err != nil {
		return nil, err
	}
	found := make([]layers.File, len(numbers))
	buf := make([]byte, chunkHeader+layers.MaxChunk)
	for i, number := range numbers {
		chunks, err := f.countIntact(number, buf)
		if err != nil {
			return nil, err
		}
		found[i] = layers.File{Number: number, Chunks: chunks}
	}
	return found, nil
}

// countIntact counts a file's chunks up to the first that is missing or damaged.
func (f *files) countIntact(number uint64, buf []byte) (uint64, error) {
	file, err := os.Open(f.path(number))
	if err != nil {
		return 0, err
	}
	defer func() { _ = file.Close() }() // it was only read
	for index := uint64(0); ; index++ {
		_, err := readChunk(file, layers.ReadChunk{File: number, Index: index}, buf)
		if errors.As(err, new(damage)) {
			return index, nil
		}
		if err != nil {
			return 0, err
		}
	}
}
