package disktest

import (
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"golang.org/x/sys/unix"
)

// ErrSync is what a sync fails with after [FailSyncs].
const ErrSync = unix.EINVAL

// FailSyncs finds the files in dir that match pattern and are open in this process, and points
// their descriptors at /dev/null. Writes to them then succeed, and syncs fail with [ErrSync].
// So code that reports success afterwards has not waited for a sync.
//
// The files must not be closed during the call.
func FailSyncs(t testing.TB, dir, pattern string) {
	t.Helper()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	dir, err := filepath.EvalSymlinks(dir)
	check(err)
	null, err := os.OpenFile(os.DevNull, os.O_RDWR, 0)
	check(err)
	defer func() { _ = null.Close() }()

	const descriptors = "/proc/self/fd"
	entries, err := os.ReadDir(descriptors)
	check(err)
	found := false
	for _, entry := range entries {
		path, err := os.Readlink(filepath.Join(descriptors, entry.Name()))
		if err != nil || filepath.Dir(path) != dir { // an error means that it has been closed since
			continue
		}
		matches, err := filepath.Match(pattern, filepath.Base(path))
		check(err)
		if !matches {
			continue
		}
		fd, err := strconv.Atoi(entry.Name())
		check(err)
		check(unix.Dup3(int(null.Fd()), fd, unix.O_CLOEXEC))
		found = true
	}
	if !found {
		t.Fatalf("no open file in %s matches %s", dir, pattern)
	}
}
