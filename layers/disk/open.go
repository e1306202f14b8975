package disk

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/pilha-go/pilha/internal/durably"
	"github.com/pilha-go/pilha/layers"
)

var errLocked = errors.New("another process is using this directory; each server needs one of its own")

// openTable opens the table, or creates it in a directory that holds nothing of
// ours. It changes nothing in one that it refuses.
func openTable(dir string) (*table, []layers.Record, error) {
	path := filepath.Join(dir, tableName)
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		if err := create(dir, nil); err != nil && !errors.Is(err, errOccupied) {
			return nil, nil, err
		}
	case err != nil:
		return nil, nil, err
	case info.Size() == 0: // bbolt would make it a new database
		return nil, nil, damage(tableName + " is empty")
	}
	// Opening it for writing walks the tree, so it is verified first.
	var t table
	records, verifiedTx, err := t.verifyFile(path)
	if err != nil {
		return nil, nil, classify(err)
	}
	err = guarded(func() (err error) {
		t.db, err = openBolt(path, false)
		return err
	})
	if err != nil {
		return nil, nil, classify(err)
	}
	err = t.db.View(func(tx *bbolt.Tx) error {
		if tx.ID() != verifiedTx { // another process has written between the two openings
			return errLocked
		}
		return t.syncInherited(dir)
	})
	if err != nil {
		return nil, nil, errors.Join(err, t.db.Close())
	}
	return &t, records, nil
}

// verifyFile opens the table read-only and verifies it. It returns the records, and the ID of the
// last transaction.
func (t *table) verifyFile(path string) (records []layers.Record, txID int, err error) {
	err = guarded(func() error {
		db, err := openBolt(path, true)
		if err != nil {
			return err
		}
		defer func() { _ = db.Close() }() // it was only read
		return db.View(func(tx *bbolt.Tx) (err error) {
			txID = tx.ID()
			records, err = t.verify(tx)
			return err
		})
	})
	return records, txID, err
}

// syncInherited syncs what a killed process has left in the system's cache, because this process
// will treat it as stored.
func (t *table) syncInherited(dir string) error {
	return errors.Join(t.db.Sync(), durably.SyncDir(dir))
}

// classify interprets an error from opening the table. Any error that is bbolt's own, and not the
// system's, counts as damage.
func classify(err error) error {
	var errno syscall.Errno
	var d damage
	var newer newerFormat
	switch {
	case errors.Is(err, bolterrors.ErrTimeout):
		return errLocked
	case errors.As(err, &errno), errors.As(err, &d), errors.As(err, &newer):
		return err
	}
	return damage(fmt.Sprintf("%s: %v", tableName, err))
}

type newerFormat uint64

func (f newerFormat) Error() string {
	return fmt.Sprintf("it has format %d, and this program reads up to %d; "+
		"run the version that wrote it, or a later one", uint64(f), format)
}

// verify checks the whole table, sets t.sum, and returns the records.
func (t *table) verify(tx *bbolt.Tx) ([]layers.Record, error) {
	if err := checkPages(tx); err != nil {
		return nil, err
	}
	meta := tx.Bucket(metaBucket)
	if meta == nil {
		return nil, damage(tableName + " has lost its format")
	}
	version, err := getNumber(meta, formatKey)
	if err != nil {
		return nil, err
	}
	if version > format {
		return nil, newerFormat(version)
	}
	want, err := getNumber(meta, sumKey)
	if err != nil {
		return nil, err
	}
	b := tx.Bucket(recordsBucket)
	if b == nil {
		return nil, damage(tableName + " has lost its records")
	}
	var records []layers.Record
	cursor := b.Cursor()
	for k, sealed := cursor.First(); k != nil; k, sealed = cursor.Next() {
		value, ok := unseal(k, sealed)
		if !ok || len(k) != 8 {
			return nil, damage(fmt.Sprintf("record %.8x of %s does not match its checksum", k, tableName))
		}
		t.sum += summand(sealed)
		records = append(records, layers.Record{Key: be.Uint64(k), Value: bytes.Clone(value)})
	}
	if t.sum != want {
		return nil, damage(tableName + " has lost records")
	}
	return records, nil
}
