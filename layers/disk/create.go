package disk

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"go.etcd.io/bbolt"

	"github.com/pilha-go/pilha/internal/durably"
	"github.com/pilha-go/pilha/layers"
)

var errOccupied = errors.New("it already holds a server's state; choose an empty directory")

// Holds reports whether dir is a data directory.
func Holds(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, tableName))
	return err == nil
}

// Create makes dir a data directory with the given first contents: the files that
// fill writes, and the commit that it returns. It refuses one that already holds
// state. Until it has succeeded, no server starts on what it has written.
func Create(dir string, fill func(write func(layers.WriteChunk) error) (layers.Commit, error)) error {
	f := &files{dir: dir}
	var written []uint64
	err := create(dir, func() (layers.Commit, error) {
		return fill(func(w layers.WriteChunk) error {
			if w.Index == 0 {
				written = append(written, w.File)
			}
			return f.write(w)
		})
	})
	if err == nil {
		return nil
	}
	if !Holds(dir) {
		for _, number := range written {
			err = errors.Join(err, f.remove(number))
		}
	}
	return explain(dir, err)
}

// create builds the table under another name, so that a crash cannot leave half
// of one, and gives it its own unless another process has been quicker.
func create(dir string, fill func() (layers.Commit, error)) error {
	path := filepath.Join(dir, tableName)
	if err := durably.MakeDir(dir); err != nil {
		return err
	}
	var err error
	switch numbers, err := (&files{dir: dir}).numbers(); {
	case Holds(dir):
		return errOccupied
	case err != nil:
		return err
	case len(numbers) > 0:
		return damage("it has snapshots but no " + tableName)
	}
	var first layers.Commit
	if fill != nil {
		if first, err = fill(); err != nil {
			return err
		}
	}
	temp, err := os.CreateTemp(dir, tableName+".new-*")
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(temp.Name()) }() // a leftover does no harm
	if err := errors.Join(temp.Close(), initialise(temp.Name(), first)); err != nil {
		return err
	}
	switch err := os.Link(temp.Name(), path); {
	case errors.Is(err, fs.ErrExist):
		return errOccupied
	case err != nil: // a file system without links
		if err := os.Rename(temp.Name(), path); err != nil {
			return err
		}
	}
	return durably.SyncDir(dir)
}

func initialise(path string, first layers.Commit) error {
	db, err := openBolt(path, false)
	if err != nil {
		return err
	}
	err = db.Update(func(tx *bbolt.Tx) error {
		meta, err := tx.CreateBucket(metaBucket)
		if err == nil {
			_, err = tx.CreateBucket(recordsBucket)
		}
		if err != nil {
			return err
		}
		return putNumber(meta, formatKey, format)
	})
	// Twice, so that whichever of its two versions bbolt falls back on has it.
	for t, i := (&table{db: db}), 0; err == nil && i < 2; i++ {
		err = t.commit(first)
	}
	return errors.Join(err, db.Close())
}
