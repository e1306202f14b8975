package disk

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"go.etcd.io/bbolt"

	"github.com/pilha-go/pilha/internal/durably"
	"github.com/pilha-go/pilha/layers"
)

const (
	// newTableName is the table until it is whole, so that a crash cannot leave half of one.
	newTableName = tableName + ".new"
	// markerName stands in a directory from the start of a Create until its success.
	markerName = "restore-unfinished"
)

var (
	errOccupied   = errors.New("it already holds a server's state; choose an empty directory")
	errUnfinished = errors.New("a restore into this directory has not finished; run it again, or remove the directory")
)

func exists(dir, name string) bool {
	_, err := os.Stat(filepath.Join(dir, name))
	return err == nil
}

// Holds reports whether dir is a data directory, or is being made one.
func Holds(dir string) bool { return exists(dir, tableName) || exists(dir, markerName) }

// Create makes dir a data directory with the given first contents: the files that
// fill writes, and the commit that it returns. It refuses one that already holds
// state. If it fails or is interrupted, no server starts on dir until it has been
// run again.
func Create(dir string, fill func(write func(layers.WriteChunk) error) (layers.Commit, error)) error {
	dir = filepath.Clean(dir)
	f := &files{dir: dir}
	defer f.abandon()
	marker := filepath.Join(dir, markerName)
	err := create(dir, func(leftovers []uint64) (layers.Commit, error) {
		err := errors.Join(os.WriteFile(marker, nil, 0o600), durably.SyncDir(dir))
		for _, number := range leftovers {
			err = errors.Join(err, f.remove(number))
		}
		if err != nil {
			return layers.Commit{}, err
		}
		return fill(f.write)
	})
	if err != nil {
		return fmt.Errorf("%s: %w", dir, err)
	}
	return errors.Join(os.Remove(marker), durably.SyncDir(dir))
}

// create makes the table, with what fill returns or, if that is nil, empty.
func create(dir string, fill func(leftovers []uint64) (layers.Commit, error)) error {
	if err := durably.MakeDir(dir); err != nil {
		return err
	}
	unlock, err := lockDir(dir)
	if err != nil {
		return err
	}
	defer unlock()
	var first layers.Commit
	numbers, err := (&files{dir: dir}).numbers()
	switch unfinished := exists(dir, markerName); {
	case exists(dir, tableName):
		err = errOccupied
	case err != nil:
	case unfinished && fill == nil:
		err = errUnfinished
	case !unfinished && len(numbers) > 0:
		err = damage("it has snapshots but no " + tableName)
	case fill != nil:
		first, err = fill(numbers)
	}
	if err != nil {
		return err
	}
	temp := filepath.Join(dir, newTableName)
	if err = os.RemoveAll(temp); err == nil {
		err = initialise(temp, first)
	}
	if err == nil {
		err = os.Rename(temp, filepath.Join(dir, tableName))
	}
	if err != nil {
		return err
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
