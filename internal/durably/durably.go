// Package durably makes changes to directories that survive a power failure.
package durably

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
)

// SyncOpenDir is the system call of [SyncDir]. Only tests replace it, to watch it or make it fail.
var SyncOpenDir = (*os.File).Sync

// MakeDir is os.MkdirAll, such that the new names survive a power failure.
func MakeDir(dir string) error {
	dir = filepath.Clean(dir)
	parent := filepath.Dir(dir)
	_, err := os.Stat(dir)
	missing := errors.Is(err, fs.ErrNotExist)
	if !missing || parent == dir {
		return err // nil if dir exists
	}
	if err := MakeDir(parent); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return SyncDir(parent)
}

// SyncDir makes the names in a directory survive a power failure.
func SyncDir(dir string) error {
	if runtime.GOOS == "windows" { // it cannot sync a directory, and journals names by itself
		return nil
	}
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(SyncOpenDir(d), d.Close())
}
