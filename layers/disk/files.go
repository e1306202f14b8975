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
	// syncEvery is in chunks. One sync of a whole large file would hold up the
	// table's, which clients wait for.
	syncEvery = 16
)

// files are the numbered files of a directory.
type files struct {
	dir     string
	writing *os.File // nil, or the one that is unfinished
	number  uint64   // of that
	next    uint64   // the index of its next chunk
}

func (f *files) path(number uint64) string {
	return filepath.Join(f.dir, filePrefix+strconv.FormatUint(number, 10))
}

// header includes the chunk's place in its checksum, so that it is good nowhere else.
func header(number, index uint64, data []byte) []byte {
	h := be.AppendUint32(be.AppendUint32(nil, format), uint32(len(data)))
	return be.AppendUint32(h, checksum(be.AppendUint64(be.AppendUint64(nil, number), index), data))
}

func (f *files) write(w layers.WriteChunk) (err error) {
	if w.Index == 0 {
		f.abandon()
		if f.writing, err = os.OpenFile(f.path(w.File), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600); err != nil {
			return err
		}
		f.number, f.next = w.File, 0
	}
	if f.writing == nil || w.File != f.number || w.Index != f.next || len(w.Data) > layers.MaxChunk || len(w.Data) < layers.MaxChunk && !w.Last {
		return fmt.Errorf("chunk %d of file %d is out of turn, or has the wrong size", w.Index, w.File)
	}
	for _, part := range [][]byte{header(w.File, w.Index, w.Data), w.Data} {
		if _, err := f.writing.Write(part); err != nil {
			return err
		}
	}
	if f.next++; w.Last {
		err, f.writing = errors.Join(f.writing.Sync(), f.writing.Close(), durably.SyncDir(f.dir)), nil
	} else if f.next%syncEvery == 0 {
		err = f.writing.Sync()
	}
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
	} else if err != nil {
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
	if size := be.Uint32(buf[4:]); n >= chunkHeader && size <= uint32(n-chunkHeader) {
		if data := buf[chunkHeader:][:size]; slices.Equal(buf[:chunkHeader], header(r.File, r.Index, data)) {
			return data, nil
		}
	}
	return nil, damage(fmt.Sprintf("chunk %d of %s does not match its checksum", r.Index, filepath.Base(file.Name())))
}

func (f *files) remove(number uint64) error {
	if number == f.number {
		f.abandon()
	}
	if err := os.Remove(f.path(number)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func (f *files) numbers() ([]uint64, error) {
	entries, err := os.ReadDir(f.dir)
	var numbers []uint64
	for _, e := range entries {
		n, err := strconv.ParseUint(strings.TrimPrefix(e.Name(), filePrefix), 10, 64)
		if err == nil && filepath.Base(f.path(n)) == e.Name() && e.Type()&^fs.ModeSymlink == 0 {
			numbers = append(numbers, n)
		}
	}
	slices.Sort(numbers)
	return numbers, err
}

// list reads all files. Only their owner knows whether one that ends early is
// damaged, or was left unfinished by a crash.
func (f *files) list() ([]layers.File, error) {
	numbers, err := f.numbers()
	if err != nil {
		return nil, err
	}
	found, buf := make([]layers.File, len(numbers)), make([]byte, chunkHeader+layers.MaxChunk)
	for i, number := range numbers {
		file, err := os.Open(f.path(number))
		if err != nil {
			return nil, err
		}
		for found[i].Number = number; ; found[i].Chunks++ {
			if _, err = readChunk(file, layers.ReadChunk{File: number, Index: found[i].Chunks}, buf); err != nil {
				break
			}
		}
		_ = file.Close() // it was only read
		if d := damage(""); !errors.As(err, &d) {
			return nil, err
		}
	}
	return found, nil
}
