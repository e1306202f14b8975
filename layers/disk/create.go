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
	// newTableName is the name of the table until it is whole, so that a crash cannot leave half of one.
	newTableName = tableName + ".new"
	// markerName is a file that exists from the start of a Create until it has succeeded.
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

// create makes the table, with the commit that fill returns. Fill is given the numbers of the files
// that an unfinished Create has left. If fill is nil, the table is empty.
func create(dir string, fill func(leftovers []uint64) (layers.Commit, error)) error {
	if err := durably.MakeDir(dir); err != nil {
		return err
	}
	unlock, err := lockDir(dir)
	if err != nil {
		return err
	}
	defer unlock()

	if exists(dir, tableName) {
		return errOccupied
	}
	leftovers, err := (&files{dir: dir}).numbers()
	if err != nil {
		return err
	}
	unfinished := exists(dir, markerName)
	if unfinished && fill == nil {
		return errUnfinished
	}
	if !unfinished && len(leftovers) > 0 {
		return damage("it has snapshots but no " + tableName)
	}
	var first layers.Commit
	if fill != nil {
		first, err = fill(leftovers)
		if err != nil {
			return err
		}
	}
	return installTable(dir, first)
}

// installTable writes a new table under a temporary name, and renames it once it is whole.
func installTable(dir string, first layers.Commit) error {
	temp := filepath.Join(dir, newTableName)
	if err := os.RemoveAll(temp); err != nil {
		return err
	}
	if err := initialise(temp, first); err != nil {
		return err
	}
	if err := os.Rename(temp, filepath.Join(dir, tableName)); err != nil {
		return err
	}
	return durably.SyncDir(dir)
}

func initialise(path string, first layers.Commit) error {
	db, err := openBolt(path, false)
	if err != nil {
		return err
	}
	t := &table{db: db}
	err = db.Update(createBuckets)
	// Bbolt keeps its last two versions, and may fall back on the older. So both must hold the commit.
	for i := 0; i < 2 && err == nil; i++ {
		err = t.commit(first)
	}
	return errors.Join(err, db.Close())
}

func createBuckets(tx *bbolt.Tx) error {
	meta, err := tx.CreateBucket(metaBucket)
	if err != nil {
		return err
	}
	if _, err := tx.CreateBucket(recordsBucket); err != nil {
		return err
	}
	return putNumber(meta, formatKey, format)
}
