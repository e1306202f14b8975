// Package disktest lets a test watch syncs and make them fail, without privileges.
package disktest

import (
	"os"
	"runtime"
	"sync"
	"testing"

	"github.com/pilha-go/pilha/internal/durably"
)

// BeforeDirSync calls hook before each [durably.SyncDir] until the test ends. If hook returns an
// error, the sync fails with it. The hook is global, so the test must not be parallel.
func BeforeDirSync(t testing.TB, hook func(dir string) error) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows does not sync directories")
	}
	original := durably.SyncOpenDir
	t.Cleanup(func() { durably.SyncOpenDir = original })
	durably.SyncOpenDir = func(dir *os.File) error {
		if err := hook(dir.Name()); err != nil {
			return err
		}
		return original(dir)
	}
}

// DirSyncs records the names that directories held when they were synced. Those are the names
// that would survive a power failure.
type DirSyncs struct {
	mu    sync.Mutex
	names map[string][][]string
}

// RecordDirSyncs records until the test ends. The test must not be parallel.
func RecordDirSyncs(t testing.TB) *DirSyncs {
	s := &DirSyncs{names: map[string][][]string{}}
	BeforeDirSync(t, s.record)
	return s
}

func (s *DirSyncs) record(dir string) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	var names []string
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.names[dir] = append(s.names[dir], names)
	return nil
}

// All returns the sorted names in dir at each of its syncs, oldest first.
func (s *DirSyncs) All(dir string) [][]string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.names[dir]
}

// Last returns the sorted names in dir at its last sync, or nil if it has had none.
func (s *DirSyncs) Last(dir string) []string {
	all := s.All(dir)
	if len(all) == 0 {
		return nil
	}
	return all[len(all)-1]
}
