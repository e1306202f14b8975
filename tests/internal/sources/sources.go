// Package sources is for tests that run the go command on this module.
package sources

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

// Root returns the module's directory.
func Root(t testing.TB) string {
	t.Helper()
	dir, err := os.Getwd()
	for err == nil {
		if _, missing := os.Stat(filepath.Join(dir, "go.mod")); missing == nil {
			return dir
		}
		if filepath.Dir(dir) == dir {
			break
		}
		dir = filepath.Dir(dir)
	}
	t.Fatal("cannot find go.mod: ", err)
	return ""
}

var once sync.Once

// Depend looks at every source file. The test cache knows nothing of what a
// subprocess reads, and would otherwise repeat a pass after the code has changed.
func Depend(t testing.TB) {
	t.Helper()
	once.Do(func() {
		err := filepath.WalkDir(Root(t), func(path string, d fs.DirEntry, err error) error {
			if err == nil && d.IsDir() && d.Name() == ".git" {
				return fs.SkipDir
			}
			if err == nil && (strings.HasSuffix(path, ".go") || d.Name() == "go.mod") {
				_, err = os.Stat(path)
			}
			return err
		})
		if err != nil {
			t.Error(err)
		}
	})
}
